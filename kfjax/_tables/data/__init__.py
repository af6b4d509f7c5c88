"""A table's data as NumPy arrays, with no model. Start at `panel.py`.

`frames` reads a data frame into `rows`, with any `regressors`, and `panel` puts those on a grid of
times. `local` moves that grid to the local clock, and `dating` says which days a step holds.
Results come back in the shape that `columns` gives, which `frames` makes a data frame of.
"""
