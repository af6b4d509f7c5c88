"""Times, as arrays of integers. Start at `frequency.py`, which finds a table's step and counts
in it. `dates` reads times from text and numbers, and `holidays` makes regressors of holidays.
"""
