"""Takes out of each series what its state-space models should not see, and keeps it for forecasts.

    history            the series, and what is the same for a whole table
    patterns           learns what to take out, and applies it; start here
    cleaning           makes gaps of the `closures`, which are always zero, and of the `shocks`
    profiles, echo     each season's effects, and their drift, which are subtracted
    counting           the same effects as factors, for series of counts
    changes            whether a newer history has outgrown its patterns

All is in NumPy, so none of it is compiled.
"""
