"""From a table of many series to forecasts.

Data frames need the "tables" extra, and files the "files" extra.
"""

from kfjax._files.running.summary import RunSummary
from kfjax._files.verbs import backtest_file, fit_file, forecast_file
from kfjax._tables.backtest import BacktestResult
from kfjax._tables.result import TableFit
from kfjax._tables.verbs import backtest, fit, forecast, smooth

__all__ = [
    "BacktestResult",
    "RunSummary",
    "TableFit",
    "backtest",
    "backtest_file",
    "fit",
    "fit_file",
    "forecast",
    "forecast_file",
    "smooth",
]
