"""Decides whether a table's dates mark the start of each step or its end, for its holidays."""

import itertools
import warnings
from collections.abc import Iterable, Iterator

import numpy as np

from kfjax._calendar.frequency import DAY, Frequency, Ticks
from kfjax._calendar.holidays import holiday_counts
from kfjax._tables.data.panel import Panel

DATINGS = ("start", "end")
_MOST_SERIES = 100  # that are asked
_CLEAR = 4  # in standard deviations of the evidence, if holidays have no effect


def check_dating(dated: str) -> None:
    """Refuse any other word."""
    if dated not in (*DATINGS, "auto"):
        raise ValueError(f'dated must be "start", "end" or "auto"; got {dated!r}.')


def _evidence(panels: Iterable[Panel], place: str, names: tuple[str, ...]) -> Iterator[np.ndarray]:
    """For each series: the gain in log-likelihood from "end", and how many holidays it has.

    Changes in the data are regressed on changes in the holidays. Those of months are over a year,
    since any count of holidays would explain some of a season.
    """
    for panel in panels:
        frequency = panel.frequency
        lag = max(12 // frequency.size, 1) if frequency.unit == "month" else 1
        for series, length in enumerate(panel.lengths.tolist()):
            own, steps = np.array([series]), np.arange(length)
            y, times = panel.padded(own, 1, length)[0, :, 0], panel.local_times(own, steps)
            change = y[lag:] - y[:-lag]
            seen, errors, ranks = ~np.isnan(change), [], [0]
            for dated in DATINGS if seen.any() else ():
                x = holiday_counts(place, names, times, frequency, dated)
                x = np.c_[np.ones(len(change)), x[lag:] - x[:-lag]][seen]
                beta, _, rank, _ = np.linalg.lstsq(x, change[seen])
                errors.append(((change[seen] - x @ beta) ** 2).sum() / max(len(x) - rank, 1))
                ranks.append(rank - 1)
            if (spare := seen.sum() - max(ranks) - 1) > 1 and np.ptp(change[seen]):
                start, end = np.add(errors, 1e-9 * change[seen].var())
                yield np.array([spare / 2 * np.log(start / end), max(ranks)])


def dating_of(
    panels: Iterable[Panel], place: str, names: tuple[str, ...], times: Ticks, frequency: Frequency
) -> str:
    """The one that the data clearly favour, or else the likelier for these dates. Warns which."""
    if not names or frequency in (("month", 1), ("weekday", 1), ("microsecond", DAY)):
        return DATINGS[0]  # either gives the same days
    some = itertools.islice(_evidence(panels, place, names), _MOST_SERIES)
    gain, holidays = sum(some, np.zeros(2))
    is_clear = abs(gain) > _CLEAR * np.sqrt(max(holidays, 1))
    dated = DATINGS[int(gain > 0)] if is_clear else frequency.likely_dating(times)
    if dated == "end" or frequency.unit != "microsecond" or frequency.size > DAY:
        usual = "that is usual for such dates, and the data do not show otherwise"
        why = "the holidays then fit the data better" if is_clear else usual
        warnings.warn(
            f"Each date was taken as the {dated} of its step of {frequency}, since {why}. If it is "
            f'not, pass dated="{DATINGS[dated == "start"]}".',
            stacklevel=2,
        )
    return dated
