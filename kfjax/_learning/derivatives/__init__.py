"""A fit's derivatives."""
