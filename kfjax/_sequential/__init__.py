"""Sequential estimation: regression, steady states, adaptive filters and banks of filters."""
