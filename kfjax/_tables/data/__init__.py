"""A table's data."""
