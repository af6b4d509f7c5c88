"""The commands and their flags."""

import argparse
import importlib.metadata
from typing import Any

from kfjax._calendar.dates import ORDERS
from kfjax._files.verbs import CHUNK_ROWS

_MODELS = """\
the default model, auto, combines several, with seasons taken from the dates; auto(12) names them.
other models are parts joined by +; what is not given a value is learned:
  level                    a random walk
  trend                    level and slope; also trend(damped), trend(smooth)
  seasonal(12)             or seasonal(365.25, harmonics=3)
  cycle                    or cycle(damped, period_bounds=(6, 48))
  arima(1,1,1)             or arima(0,1,1)(0,1,1,12), arima(1,0,0, constant)
  noise                    or, with a known variance, noise(2.5)
  poisson                  for counts, in place of noise; also negative_binomial, binomial(20)
  student_t                for outliers, in place of noise

"""
_EXIT_CODES = """\
exit codes:
  0    every series is OK
  1    a fault in kfjax, or the machine ran out of memory or disk
  2    a mistake in the command or the file
  3    results were written, but some or all series failed
  130  interrupted; the same command resumes
"""


def _count(text: str) -> int:
    if not text.isdecimal() or not int(text):
        raise argparse.ArgumentTypeError(f"{text!r} is not a positive whole number")
    return int(text)


def _levels(text: str) -> list[float]:
    try:
        numbers = [float(part.rstrip("%")) for part in text.split(",")]
    except ValueError:
        numbers = [0.0]
    if not all(0 < number < 100 for number in numbers):
        raise argparse.ArgumentTypeError(f"{text!r} is not a list of percentages, such as 80,95")
    return [number / 100 if number >= 1 else number for number in numbers]


def _command(commands: Any, name: str, summary: str, example: str, epilog: str) -> Any:
    model = " --models PATH" if name == "forecast" else ""
    command = commands.add_parser(
        name,
        help=summary,
        description=f"{summary[0].upper()}{summary[1:]}.\n\n  kfjax {name} {example}",
        usage=f"kfjax {name} FILE{model} --out FOLDER [options]",
        epilog=epilog,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    command.add_argument("file", metavar="FILE", help="a CSV, Parquet or .xlsx table, long or wide")
    return command


def _transform(text: str) -> str | float:
    try:
        return float(text)
    except ValueError:
        return text


def _add_fitting(command: Any) -> None:
    add = command.add_argument_group("the model").add_argument
    add("--model", default="auto", metavar="TEXT", help="see below (default: auto)")
    add("--transform", type=_transform, metavar="NAME", help="log, box-cox, auto, or a power")
    add(
        "--regressors",
        metavar="NAMES",
        help="the columns that explain the values, such as price,promo",
    )
    add("--holidays", metavar="PLACE", help="whose holidays explain them, such as US or GB-ENG")
    add(
        "--dated",
        choices=("start", "end", "auto"),
        default="auto",
        help="for holidays, what the date of a week or quarter marks (default: the data decide)",
    )
    add("--exposure", metavar="NAME", help="the column that counts are in proportion to")
    add("--pool", action="store_true", help="one model for all series, which must fit in memory")
    add("--starts", type=_count, default=1, metavar="N", help="keep the best of N starts")
    add("--max-steps", type=_count, metavar="N", help="of the optimiser (default: 500)")


def _add_forecasting(command: Any) -> None:
    add = command.add_argument
    add("--future", metavar="FILE", help="the regressors at the times to forecast")
    add(
        "--plots",
        type=_count,
        nargs="?",
        const=20,
        default=0,
        metavar="N",
        help="draw the first N series that did not fail (20 without N)",
    )


def _add_common(command: Any) -> None:
    add = command.add_argument
    add("--out", required=True, metavar="FOLDER", help="where to write the results")
    add("--horizon", type=_count, default=12, metavar="N", help="steps to forecast (default: 12)")
    add("--levels", type=_levels, default="80,95", help="interval percentages (default: 80,95)")

    add = command.add_argument_group("reading (found from the file if not given)").add_argument
    add("--id-col", metavar="NAMES", help="what tells the series apart, such as store,item")
    add("--time-col", metavar="NAME", help="the column of dates or step numbers")
    add("--value-col", metavar="NAME", help="the column of values")
    add("--freq", metavar="STEP", help="one step: 1y, 1q, 1mo, 1w, 1d, 1b (weekdays), 1h, 15min")
    add("--date-order", choices=ORDERS, help="how to read a date such as 01/02/2024")
    add("--timezone", metavar="ZONE", help="of the local clock, such as America/New_York")
    add("--missing", action="append", metavar="TEXT", help="a cell that means no value; repeatable")
    add("--sheet", metavar="NAME", help="of a workbook (default: the first visible table)")
    add("--decimal", choices=(".", ","), metavar="MARK", help="the decimal mark: . or ,")
    add(
        "--delimiter",
        type=lambda text: "\t" if text in ("tab", "\\t") else text,
        metavar="CHARACTER",
        help="what separates the columns; write tab for a tab",
    )
    add("--encoding", metavar="NAME", help="such as cp1250 or shift_jis")
    add("--header-line", type=_count, metavar="NUMBER", help="the line that names the columns")

    add = command.add_argument_group("running").add_argument
    add(
        "--chunk-rows",
        type=_count,
        default=CHUNK_ROWS,
        metavar="N",
        help=f"rows in memory at once (default: {CHUNK_ROWS})",
    )
    add("--restart", action="store_true", help="discard an unfinished run in the folder")
    add("--no-cache", action="store_true", help="do not keep compiled code between runs")
    add("--quiet", action="store_true", help="no progress, and a summary only of failures")


class _Version(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: Any, **__: Any) -> None:
        print(f"kfjax {importlib.metadata.version('kfjax')}")
        parser.exit()


def parser() -> argparse.ArgumentParser:
    """The parser of `kfjax`."""
    top = argparse.ArgumentParser(
        prog="kfjax",
        description="Fit state-space models to many series, and forecast them.",
        epilog=_EXIT_CODES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    top.add_argument("--version", action=_Version, nargs=0, help="show the version and exit")
    commands = top.add_subparsers(required=True, dest="command")

    fit = _command(
        commands,
        "fit",
        "fit each series; write forecasts.csv, parameters.csv and models.kfjax",
        "sales.csv --horizon 12 --out results/",
        _MODELS + _EXIT_CODES,
    )
    _add_fitting(fit)
    _add_common(fit)
    _add_forecasting(fit)

    forecast = _command(
        commands,
        "forecast",
        "forecast from saved models and newer data",
        "newer.csv --models results/ --horizon 12 --out next/",
        "FILE holds each series' history, with the new rows added.\n\n" + _EXIT_CODES,
    )
    forecast.add_argument(
        "--models", required=True, metavar="PATH", help="models.kfjax, or the folder that holds it"
    )
    _add_common(forecast)
    _add_forecasting(forecast)

    backtest = _command(
        commands,
        "backtest",
        "score forecasts of each series' last rows; write backtest.csv and scores.csv",
        "sales.csv --horizon 12 --windows 3 --out check/",
        _MODELS + _EXIT_CODES,
    )
    add = backtest.add_argument
    add("--windows", type=_count, default=3, metavar="N", help="how many origins (default: 3)")
    add("--stride", type=_count, metavar="N", help="steps between origins (default: the horizon)")
    add("--no-refit", action="store_true", help="keep the first origin's estimates")
    _add_fitting(backtest)
    _add_common(backtest)

    commands.add_parser("demo", help="fit real data, then 10,000 simulated series")
    return top
