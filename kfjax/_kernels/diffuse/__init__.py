"""A start of which nothing is known, taken exactly and not as a large variance.

Start with `augmented`: de Jong's filter serves every model. `rescaling` keeps its further columns
in range, and `collapse` ends them. `exact_start` is Koopman's filter, which is shorter and serves
levels, trends and seasons. `directions` reports what is still unknown, and `start_scale` sets up
the start.
"""
