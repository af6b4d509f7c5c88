"""The diffuse start."""
