"""Pictures of a model, its data and its fit. They need the "plot" extra.

Each function draws one series, on your own `ax` if you give one, and returns the matplotlib
`Axes` or an array of them. For a batch, `series` is the index of the one to draw; with
several outputs, `output` picks one. `time` labels the rows, with numbers or dates.
"""

from kfjax.plot._pictures import bands, components, diagnostics, forecast, history

__all__ = ["bands", "components", "diagnostics", "forecast", "history"]
