"""What a table's fit does to every series: its transform, its regressors and its models."""

import contextlib
import dataclasses
import warnings
import zoneinfo
from collections.abc import Iterable
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from kfjax._auto import harmonics
from kfjax._auto.candidates import DAMPINGS
from kfjax._auto.seasons import Seasons, seasons_for
from kfjax._auto.text import Auto
from kfjax._calendar import holidays
from kfjax._calendar.clock import Clock
from kfjax._calendar.frequency import Frequency, Ints, Ticks
from kfjax._calendar.holidays import Unseen
from kfjax._model.hooks import hooks_of
from kfjax._tables.data import regressors
from kfjax._tables.data.dating import check_dating, dating_of
from kfjax._tables.data.panel import Panel
from kfjax._tables.data.regressors import Column
from kfjax._tables.data.rows import listed
from kfjax._tables.pieces import Piece
from kfjax._tables.transforms import Transform, powers_of
from kfjax.components import Component

REGRESSION = "regression"  # the name of the part that a table's regressors make


@dataclasses.dataclass(frozen=True)
class Request:
    """The arguments of a table's fit from which its design is made."""

    transform: Transform
    holidays: str | None
    dated: str
    exposure: str | None

    def __post_init__(self) -> None:
        powers_of(self.transform)
        check_dating(self.dated)
        if not isinstance(self.exposure, str | None):
            raise TypeError('exposure must be the name of one column, as in exposure="visitors".')


class Variant(NamedTuple):
    """One of the fits that each series gets."""

    name: str
    power: float  # of the Box-Cox transform
    damping: float | None  # of the slope, under "auto"


def _check_exposure(model: object, column: Column) -> None:
    if column[1] is not None:
        raise ValueError(f"The exposure {column[0]!r} holds text. Give a column of numbers.")
    if isinstance(model, Auto):
        return
    noise = model._non_gaussian if isinstance(model, Component) else None
    if noise is None or noise._exposure_field is None:
        raise ValueError(
            'exposure="NAME" is for "auto" or a model of counts, such as "level+poisson". Use one, '
            'or name the column in regressors="NAME".'
        )


def steps_of(panel: Panel, piece: Piece, ahead: int) -> tuple[Ints, Ints]:
    """The series and the position of each of a piece's rows, then of the steps `ahead`."""
    lengths = panel.lengths[piece.members, None]
    past = np.minimum(np.arange(piece.length), lengths - 1)
    positions = np.hstack([past, lengths + np.arange(ahead)])
    return np.broadcast_to(piece.members[:, None], positions.shape), positions


@dataclasses.dataclass(frozen=True)
class Design:
    """The choices for a whole table. It is saved with a fit, so it holds only plain values."""

    powers: tuple[float, ...] = (1.0,)  # the Box-Cox powers to choose among
    columns: tuple[Column, ...] = ()  # of regressors
    place: str | None = None  # whose holidays are regressors too
    holidays: tuple[str, ...] = ()
    is_auto: bool = False
    drifting: int | None = None  # see `Seasons` for this, `has_weather`, `periods` and `recent`
    waves: harmonics.Waves = ()  # only in fits that earlier releases saved
    has_weather: bool = False
    dated: str = "start"  # what each row's date marks
    has_exposure: bool = False  # whether the last of the columns is one, and not a regressor
    periods: tuple[float, ...] = ()
    recent: int = 0
    zone: str | None = None  # whose clock the seasons and holidays follow
    unseen: Unseen = ()  # the holidays that no row held

    @classmethod
    def of(
        cls,
        model: object,
        request: Request,
        columns: tuple[Column, ...],
        times: Ticks,
        frequency: Frequency,
        panels: Iterable[Panel],
    ) -> "Design":
        """For a table with these regressors and `times`. `panels` are the rows that it may see."""
        transform, place, dated = request.transform, request.holidays, request.dated
        names = () if place is None else holidays.holiday_names(place, times, frequency)
        is_auto = isinstance(model, Auto)
        powers = powers_of("auto" if is_auto and transform is None else transform)
        if powers != (1.0,) and not hooks_of(model)._has_normal_noise:
            raise ValueError("A transform needs Gaussian noise. Drop it, or write +noise.")
        if dated == "auto":
            dated = dating_of(panels, place or "", names, times, frequency)
        if has_exposure := request.exposure is not None:
            _check_exposure(model, columns[-1])
        design = cls(
            powers, regressors.to_remember(columns), place, names, has_exposure=has_exposure
        )
        if place is not None and names:
            unseen = holidays.unseen(place, times, frequency, dated)
            design = dataclasses.replace(design, dated=dated, unseen=unseen)
        if not isinstance(model, Auto):
            return design
        span = int(frequency.steps_between(times.min(keepdims=True), times.max(keepdims=True))[0])
        seasons = seasons_for(frequency, model.periods, span + 1)
        return dataclasses.replace(design, is_auto=True, **seasons._asdict())

    @property
    def seasons(self) -> Seasons:
        """Those of "auto"."""
        return Seasons(self.periods, self.drifting, self.has_weather, self.recent)

    @property
    def explaining(self) -> tuple[Column, ...]:
        """The columns that are regressors."""
        return self.columns[: len(self.columns) - self.has_exposure]

    @property
    def labels(self) -> list[str]:
        """A name for each regression coefficient."""
        own = regressors.labels_of(self.explaining)
        return [*own, *self.holidays, *harmonics.labels(self.waves)]

    @property
    def variants(self) -> list[Variant]:
        """Every choice of trend and power, with those of one trend together."""
        trends = DAMPINGS if self.is_auto else {"": None}
        powers = {{1.0: "", 0.0: "log"}.get(x, f"power{x:g}"): x for x in self.powers}
        return [
            Variant("_".join(filter(None, (trend, transform, wave))), power, damping)
            for trend, damping in trends.items()
            for transform, power in powers.items()
            for wave in (("", "harmonics") if self.waves else ("",))
        ]

    def in_zone(self, panel: Panel) -> Panel:
        """With the clock of the fitted rows, if its instants came in another zone."""
        if self.zone is None or panel.clock is None:
            return panel
        return dataclasses.replace(panel, clock=Clock(zoneinfo.ZoneInfo(self.zone)))

    def precision(self) -> contextlib.AbstractContextManager:
        """Float64 for "auto", whose slope barely decays, which float32 cannot hold."""
        return jax.enable_x64(True) if self.is_auto else contextlib.nullcontext()

    def matrix(
        self, panel: Panel, piece: Piece, ahead: int = 0
    ) -> Float[np.ndarray, "series rows labels"] | None:
        """Any regressors of a piece's rows, then of the steps `ahead`; zero where missing."""
        if not self.labels:
            return None
        series, positions = steps_of(panel, piece, ahead)
        given = panel.regressors_at(series, positions)
        parts = [x[..., None] for x in regressors.each(np.nan_to_num(given), self.explaining)]
        frequency = panel.frequency
        if self.place is not None and self.holidays:
            local = panel.local_times(series, positions)
            parts.append(
                holidays.holiday_counts(self.place, self.holidays, local, frequency, self.dated)
            )
        times = panel.times(series, positions)
        steps = frequency.steps_between(np.zeros(1, np.int64), times)
        parts += harmonics.regressors(self.waves, steps)
        x = np.concatenate(parts, -1, dtype=float)
        return np.pad(x, ((0, piece.size - len(x)), (0, 0), (0, 0)))

    def exposures(
        self, panel: Panel, piece: Piece, ahead: int = 0
    ) -> Float[np.ndarray, "series rows 1"] | None:
        """Any exposures of the same rows; one where missing."""
        if not self.has_exposure:
            return None
        found = panel.regressors_at(*steps_of(panel, piece, ahead))[..., -1:]
        spare = (0, piece.size - len(found)), (0, 0), (0, 0)
        return np.pad(np.nan_to_num(found, nan=1), spare, constant_values=1)

    def note_calendar(self, times: Ticks) -> None:
        """Warn of unknown years and unseen holidays, between the first time and the last."""
        if self.place is not None:
            holidays.note_uncovered(self.place, times)
            holidays.note_unseen(self.unseen, times.max())

    def note_unvaried(self, panels: Iterable[Panel]) -> None:
        """Warn of regressors whose effects these rows cannot show."""
        labels = regressors.labels_of(self.explaining)
        found: dict[str, list] = {label: [] for label in labels}
        for panel in panels if labels else ():
            x = panel.regressors_at(panel.owners, panel.positions)
            for label, column in zip(labels, regressors.each(x, self.explaining), strict=True):
                found[label] += panel.constant_in(column)
        if fixed := [label for label in labels if found[label]]:
            names = list(dict.fromkeys(name for label in fixed for name in found[label]))
            warnings.warn(
                f"The regressor{'s' * bool(fixed[1:])} {listed(fixed)} never varied in the fitted "
                f"rows of series {listed(names, 60)}. Such an effect cannot be learned, so "
                "forecasts ignore any change. Fit on rows in which it varies, or leave it out.",
                stacklevel=2,
            )

    def check_columns(self, panel: Panel, steps: int) -> None:
        """Refuse regressors and exposures that cannot serve the data, or the `steps` after."""
        panel.check_regressors(steps)
        if self.has_exposure:
            panel.check_exposure()

    def check(self, panel: Panel, steps: int = 0) -> None:
        """Refuse those, and data that the transform cannot take."""
        self.check_columns(panel, steps)
        if 1.0 not in self.powers:
            panel.check_positive(min(self.powers))
