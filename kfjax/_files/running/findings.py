"""What "auto" found, in sentences for a run's summary and for its plots."""

from typing import Any, NamedTuple

from kfjax._calendar.frequency import Frequency, Ticks
from kfjax._tables.auto import words
from kfjax._tables.data.columns import NOT_FITTED
from kfjax._tables.result import TableFit, TableModel, find, shocks_of

_MOST_NAMED = 5


class Finding(NamedTuple):
    """That of one series."""

    words: str
    shocks: Ticks


def _shocks(fit: TableFit, place: int) -> tuple[Ticks, str]:
    found = shocks_of(fit)
    ticks = found.ticks[found.series == place]
    return ticks, words.spans(ticks, Frequency.parse(fit.freq)) if len(ticks) else "none"


def finding_for(fit: TableModel, name: Any) -> Finding | None:
    """None unless the fit is of "auto"."""
    if not (isinstance(fit, TableFit) and fit._design.is_auto):
        return None
    place = int(find(fit, [name])[0][0])
    model, weight, seasons, _ = (x[place] for x in fit._summary.values())
    ticks, when = _shocks(fit, place)
    return Finding(
        f"Model: {model} (weight {weight:.0%}). Seasons: {seasons}. Shocks: {when}.", ticks
    )


def findings(fit: TableModel, names: list[Any]) -> tuple[str, ...]:
    """Lines on all these series."""
    if not (isinstance(fit, TableFit) and fit._design.is_auto):
        return ()
    places, status = find(fit, names)
    places = places[status != NOT_FITTED]
    model, _, seasons, shocks = (x[places] for x in fit._summary.values())
    lines = [f"Model with most weight: {words.tally(model)}.", f"Seasons: {words.tally(seasons)}."]
    if not len(shocked := places[shocks > 0]):
        return *lines, "Shocks: none."
    lines.append(f"Shocks were kept from the estimates of {len(shocked):,} series:")
    lines += [f"  {fit.ids[i]!r:.60}: {_shocks(fit, i)[1]}" for i in shocked[:_MOST_NAMED].tolist()]
    return *lines, *[f"  and {len(shocked) - _MOST_NAMED:,} more"] * (len(shocked) > _MOST_NAMED)
