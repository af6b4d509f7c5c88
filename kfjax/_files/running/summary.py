"""What a run on a file reports."""

import dataclasses
from typing import Any

from kfjax._model.status import Status
from kfjax._tables.data.rows import listed

_REASONS = {
    "NOT_FITTED": "The saved fit has no model with this id.",
    "UNIDENTIFIED": (
        "The rows do not show all of the model, such as every season, so some forecasts are "
        "empty. The file must hold each series' history, not only its new rows."
    ),
}


def how_read(series: int, freq: str, layout: str) -> str:
    """The first line of a summary."""
    return f"Read {series:,} series in steps of {freq}: {layout}."


@dataclasses.dataclass(frozen=True)
class RunSummary:
    """What `fit_file`, `forecast_file` and `backtest_file` return. Print it for a report.

    Attributes:
        series: How many the file holds.
        failed: By the name of each status other than "OK", the ids that have it.
        resumed: How many series an earlier, interrupted run had finished.
        freq: The length of one step, such as "1mo".
        layout: How the columns were read, in words.
        scores: Of a backtest: for "model" and "seasonal_naive", each score's mean over the series.
        findings: Under "auto", lines that name the models with most weight, the seasons and shocks.
    """

    series: int
    failed: dict[str, list[Any]]
    resumed: int
    freq: str
    layout: str
    scores: dict[str, dict[str, float]] | None = None
    findings: tuple[str, ...] = ()

    def __str__(self) -> str:
        bad = sum(map(len, self.failed.values()))
        lines = [how_read(self.series, self.freq, self.layout)]
        if self.resumed:
            lines.append(f"Resumed, with {self.resumed:,} series already finished.")
        lines.append(f"{self.series - bad:,} OK, {bad:,} failed.")
        for name, ids in self.failed.items():
            reason = _REASONS.get(name) or Status[name].message
            lines += [f"  {name}: {listed(ids, 60)}", f"    {reason}"]
        lines += self.findings
        if self.scores:
            lines.append(" " * 14 + "".join(f"{name:>13}" for name in self.scores["model"]))
        for name, own in (self.scores or {}).items():
            lines.append(f"{name:14}" + "".join(f"{value:13.4g}" for value in own.values()))
        return "\n".join(lines)
