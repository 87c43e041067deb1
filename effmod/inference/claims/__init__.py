"""What may be said of single subgroups."""
