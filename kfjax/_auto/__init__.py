"""The model "auto"."""
