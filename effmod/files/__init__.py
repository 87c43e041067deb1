"""Reading and writing tables, a file for each format."""
