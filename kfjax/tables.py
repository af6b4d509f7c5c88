"""From a table of many series to forecasts.

Data frames need the "tables" extra, and files the "files" extra.
"""

from kfjax._files.summary import RunSummary
from kfjax._files.verbs import fit_file, forecast_file
from kfjax._tables.result import TableFit
from kfjax._tables.verbs import fit, forecast, smooth

__all__ = ["RunSummary", "TableFit", "fit", "fit_file", "forecast", "forecast_file", "smooth"]
