"""Times, as arrays of integers. Start at `frequency.py`, which finds a table's step and counts
in it. `dates` reads times from text and numbers, `clock` gives the local time of an instant, and
`holidays` makes regressors of holidays.
"""
