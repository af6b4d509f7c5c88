"""The model "auto": a few state-space models of each series, whose forecasts are combined.

    text              reads "auto" or "auto(12)"
    seasons, cycles   the seasons of a table, and the phase of each step
    adjusting/        what is taken out of a series first: its closures, shocks and seasons
    running           the running statistics that it needs
    candidates        the models that are fitted to the rest; start here
    combination       their weights, and the corrections to the combined forecast
    counts            the model that takes their place for sparse sales and small whole numbers
    harmonics         the long seasons of fits that earlier releases saved

`_tables/design.py` crosses the candidates with the transforms, and `_tables` fits and runs them.
The constants were chosen on the last training rows of the sets in `benchmarks/auto.py`.
"""
