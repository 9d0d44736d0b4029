"""Filtering files: one, or a whole study."""
