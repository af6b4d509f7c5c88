"""How a direct call is run: by NumPy while it is small and rare, and compiled otherwise."""
