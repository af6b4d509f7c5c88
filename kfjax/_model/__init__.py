"""The model, its terms and its starts, and their translation into plain arrays."""
