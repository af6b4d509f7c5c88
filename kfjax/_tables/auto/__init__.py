"""The steps that a table takes only under "auto". The model itself is in `kfjax/_auto`.

adjusted     take each batch's closures, shocks and seasons out, before its models see it
combining    run those models, and mix their laws
refitting    give new models to the series that have changed since the fit
words        say what was found
"""
