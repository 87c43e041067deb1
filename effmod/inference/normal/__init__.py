"""The largest of correlated normals."""
