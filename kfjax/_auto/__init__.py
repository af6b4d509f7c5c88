"""The model "auto": a few state-space models of each series, whose forecasts are combined.

    text          reads "auto" or "auto(12)"
    seasons       the seasons of a table, as states or as regressors
    candidates    the models that are fitted; start here
    combination   their weights, and the corrections to the combined forecast

`_tables/design.py` crosses the candidates with the transforms, and `_tables` fits and runs them.
The constants here were chosen on the last rows of the M3 competition's training data.
"""
