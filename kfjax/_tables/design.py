"""What a table's fit does to every series: its transform, its regressors and its models."""

import dataclasses
import itertools
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from kfjax._auto.candidates import DAMPINGS
from kfjax._auto.seasons import LEAST_CYCLES, Seasons, Wave, seasons_for
from kfjax._auto.text import Auto
from kfjax._calendar import holidays
from kfjax._calendar.frequency import Frequency, Ticks
from kfjax._model.hooks import hooks_of
from kfjax._tables.data import regressors
from kfjax._tables.data.panel import Panel
from kfjax._tables.data.regressors import Column
from kfjax._tables.transforms import Transform, powers_of

REGRESSION = "regression"  # the name of the part that a table's regressors make


class Variant(NamedTuple):
    """One of the fits that each series gets."""

    name: str
    power: float
    damping: float | None
    has_waves: bool


@dataclasses.dataclass(frozen=True)
class Design:
    """It is saved with a fit, so it holds only plain values."""

    powers: tuple[float, ...] = (1.0,)
    columns: tuple[Column, ...] = ()
    place: str | None = None
    holidays: tuple[str, ...] = ()
    is_auto: bool = False
    drifting: int | None = None  # this and the rest are those of `Seasons`
    waves: tuple[tuple[float, int], ...] = ()
    has_weather: bool = False

    @classmethod
    def of(
        cls,
        model: object,
        transform: Transform,
        columns: tuple[Column, ...],
        place: str | None,
        times: Ticks,
        frequency: Frequency,
    ) -> "Design":
        """For a table with these regressors and `times`."""
        names = () if place is None else holidays.holiday_names(place, times, frequency)
        is_auto = isinstance(model, Auto)
        powers = powers_of("auto" if is_auto and transform is None else transform)
        if powers != (1.0,) and not hooks_of(model)._has_normal_noise:
            raise ValueError("A transform needs Gaussian noise. Drop it, or write +noise.")
        design = cls(powers, regressors.to_remember(columns), place, names)
        if not isinstance(model, Auto):
            return design
        span = int(frequency.steps_between(times.min(keepdims=True), times.max(keepdims=True))[0])
        drifting, waves, has_weather = seasons_for(model, frequency, span + 1)
        plain = tuple((wave.period, wave.harmonic) for wave in waves)
        return dataclasses.replace(
            design, is_auto=True, drifting=drifting, waves=plain, has_weather=has_weather
        )

    @property
    def seasons(self) -> Seasons:
        """Those of "auto"."""
        return Seasons(self.drifting, tuple(itertools.starmap(Wave, self.waves)), self.has_weather)

    @property
    def labels(self) -> list[str]:
        """A name for each regression coefficient."""
        waves = [f"{f}({k}/{period:g})" for period, k in self.waves for f in ("cos", "sin")]
        return [*regressors.labels_of(self.columns), *self.holidays, *waves]

    @property
    def variants(self) -> list[Variant]:
        """Trend by trend."""
        trends = DAMPINGS if self.is_auto else {"": None}
        powers = {{1.0: "", 0.0: "log"}.get(x, f"power{x:g}"): x for x in self.powers}
        waves = {"": False, "harmonics": True} if self.waves else {"": False}
        return [
            Variant(
                "_".join(filter(None, names)), powers[names[1]], trends[names[0]], waves[names[2]]
            )
            for names in itertools.product(trends, powers, waves)
        ]

    def wave_flags(self, lengths: Ticks) -> Float[np.ndarray, "series labels"]:
        """One for the columns of the harmonics that each series is long enough for."""
        periods = np.repeat([period for period, _ in self.waves], 2)
        flags = (lengths[:, None] >= LEAST_CYCLES * periods[None]).astype(float)
        return np.pad(flags, ((0, 0), (len(self.labels) - len(periods), 0)))

    def matrix(
        self, panel: Panel, members: Ticks, positions: Ticks
    ) -> Float[np.ndarray, "series rows labels"]:
        """The regressors of some series at these steps of each; zero where they are missing."""
        series = np.broadcast_to(members[:, None], positions.shape)
        given = panel.regressors_at(series, positions)
        parts = [regressors.expanded(np.nan_to_num(given), self.columns)]
        times, frequency = panel.times(series, positions), panel.frequency
        if self.place is not None and self.holidays:
            ends = panel.times(series, positions + 1)
            parts.append(holidays.holiday_counts(self.place, self.holidays, times, ends, frequency))
        steps = frequency.steps_between(np.zeros(1, np.int64), times)
        for period, harmonic in self.waves:
            angle = 2 * np.pi * harmonic * (steps % period) / period
            parts.append(np.stack([np.cos(angle), np.sin(angle)], -1))
        return np.concatenate(parts, -1, dtype=float)

    def check(self, panel: Panel, steps: int = 0) -> None:
        """Refuse data that the transform cannot take, and regressors that are missing."""
        panel.check_regressors(steps)
        if 1.0 not in self.powers:
            panel.check_positive(min(self.powers))
