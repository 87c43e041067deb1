"""Matched sets, their validation, and file reading."""
