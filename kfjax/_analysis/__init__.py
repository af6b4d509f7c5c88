"""What to ask of a model or a fit: its parts, its errors, and how well it holds."""
