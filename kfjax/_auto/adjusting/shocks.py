"""Finds shocks, such as a shutdown or a rush: abrupt, very large departures that pass.

The series is compared with its running median, less its seasons and regressors. A departure that
lasts to the end is a new level; unless it is only a value or two, which may be either.
"""

from typing import NamedTuple

import numpy as np

from kfjax._auto import running
from kfjax._auto.running import Flags, Series, ratio

_FEWEST_VALUES, _FEWEST_CHANGES, _NARROWEST = 16, 7, 7
# In robust standard deviations: a shock's largest departure and its least, and its largest change.
_LARGE, _LEAST, _ABRUPT = 7.0, 2.5, 4.0
_SUSTAINED = 5.0  # is large enough for three departures in a row
_OF_THE_SHOCK = 0.2  # that change is this share of the departure, as those of a curve are not
_OF_THE_SEASON = 0.5  # a peak may vary by this share of its own size
_SIGNED_UNIT = 20  # standard deviations of a change, if the series has no size of its own
_CHANCE_TO_LAST = (0.3, 0.6)  # of a series' first shock, if it is its last value or two
_LIKELY_LEAP = 3  # in a `Risk`'s unit
_RETURNING = 1.5  # an ended series' chance of coming back falls as this power of its zeros
_UNEASE = 10  # the variance that a shock adds to its step, if it is not expected again
_BEYOND_COUNTS = 5  # times a large sale and a small one
_MOST_ZEROS, _BY_CHANCE = 0.3, 0.003  # beside an outage; and that it is none
_MOST_SHARE = 0.2  # of the values; with more, that is how the series is


class Scale(NamedTuple):
    """The log, softened near zero, for series that are never negative; no change for the rest."""

    offset: np.ndarray  # zero for the rest

    @classmethod
    def of(cls, y: Series, is_count: np.ndarray) -> "Scale":
        """That of each series. Zeros are ordinary among counts, so theirs is softened far more."""
        typical = running.quantile(np.where(y > 0, y, np.nan), 0.5)
        offset = typical * np.where(is_count[:, None], 10, 0.1)
        return cls(np.where((y < 0).any(1, keepdims=True), 0, offset))

    def to(self, y: Series) -> Series:
        """From the data's units."""
        return np.where(self.offset > 0, np.log1p(ratio(y, self.offset)), y)

    def back(self, z: Series) -> Series:
        """To them."""
        return np.where(self.offset > 0, self.offset * np.expm1(z.clip(1e-4, 700)), z)


def _spread(errors: Series) -> np.ndarray:
    """The standard deviation of normal errors, from a quantile that shocks seldom reach."""
    return running.quantile(abs(errors), 0.75) / 1.15


def _sustained(errors: Series) -> Series:
    """The least size of each error and the next two, if all have one sign."""
    three = np.stack([np.pad(errors[:, i:], ((0, 0), (0, i))) for i in range(3)])
    return np.maximum(three.min(0), -three.max(0))


def _runs(errors: Series, large: Flags, abrupt: Flags, least: np.ndarray, onsets: Flags) -> Flags:
    """The runs of errors beyond `least` that begin at one of the `onsets`, hold a large error and
    an abrupt change, and pass.
    """
    sign = np.pad(np.sign(errors) * (abs(errors) > least), ((0, 0), (0, 1)))
    edges = np.flatnonzero(np.diff(sign.ravel(), prepend=0))
    is_run = sign.ravel()[edges] != 0
    begins, ends = edges[is_run], edges[np.flatnonzero(is_run) + 1]
    row_ends = (begins // sign.shape[1] + 1) * sign.shape[1] - 1

    def sums(x: np.ndarray, first: np.ndarray, end: np.ndarray) -> np.ndarray:
        total = np.r_[0, np.cumsum(np.pad(x, ((0, 0), (0, 1))))]
        return total[end] - total[first]

    # As many steps again must follow with far less of the departure, or all that there are.
    later = np.minimum(2 * ends - begins, row_ends)
    has_ended = 2 * sign.ravel()[begins] * sums(sign[:, :-1], ends, later) < later - ends
    # One that is there from the start may be how the series began, unless it is one value.
    has_begun = (begins % sign.shape[1] > 0) | (ends - begins == 1)
    is_open = (ends == row_ends) & (ends - begins <= len(_CHANCE_TO_LAST))
    is_shock = has_begun & (has_ended | is_open) & (sums(onsets, begins, begins + 1) > 0)
    # The change that ends a run counts too, unless it is the start of another shock.
    changes = sums(abrupt, begins, ends) + sums(abrupt & ~large, ends, ends + 1)
    is_shock &= (sums(large, begins, ends) > 0) & (changes > 0)
    marks = np.zeros(sign.size, int)
    np.add.at(marks, begins[is_shock], 1)
    np.add.at(marks, ends[is_shock], -1)
    return np.cumsum(marks).reshape(sign.shape)[:, :-1] > 0


def find_shocks(
    y: Series, scale: Scale, explained: Series, unsure: Series, cycles: float, strictness: float = 1
) -> Flags:
    """Which values are shocks.

    `explained` is the effect of seasons and regressors on the `scale`, from so many `cycles`. Its
    `unsure` part has so few that a bend in the trend can put a step in it.
    """
    rest, seen = scale.to(y) - explained, ~np.isnan(y)
    typical = running.quantile(explained, 0.5)
    margin = _OF_THE_SEASON * abs(explained - typical)
    fitted = 1 + 0.5 / cycles  # a phase's median is nearer its values than the truth is
    rounding = 1e-6 * running.quantile(abs(scale.to(y)), 0.9)
    # A long flat stretch says nothing of how large a change is, once there are several.
    is_change = abs(np.diff(y)) > 0
    is_change |= is_change.sum(1, keepdims=True) < _FEWEST_CHANGES
    change = np.maximum(fitted * _spread(np.where(is_change, np.diff(rest), np.nan)), rounding)
    # The log magnifies small values, so a shock must show in the data's units too.
    change_in_units = _spread(np.diff(scale.back(rest + typical)))
    shocks, widths = np.zeros(y.shape, bool), 2 * y.shape[1] // 5 // 4 ** np.arange(16)
    passes = [(int(width), "reflect") for width in widths if width >= _NARROWEST - 1]
    # A mirror would double a long shock that has only just ended, so the first pass has none.
    # An odd last value misleads that pass, so it takes only those that are large at once.
    for width, ends in [(width, "edge") for width, _ in passes[:1]] + passes:
        filled = running.interpolated(np.where(shocks, np.nan, rest))
        level = running.running_median(filled, width | 1, ends)
        errors, in_units = filled - level, y - scale.back(level + explained)
        # The median of a steep trend is the series itself, so its changes set a floor.
        spread = np.maximum(fitted * _spread(np.where(seen, errors, np.nan)), change / 2**0.5)
        # A season from two cycles has sustained errors of its own.
        sustained = _LARGE / _SUSTAINED * _sustained(errors * seen) * (round(cycles) > 2)
        sizes = np.maximum(abs(errors), sustained)
        large = (sizes > strictness * (_LARGE * spread + margin)) & ~shocks
        large &= abs(in_units) > _LEAST * np.maximum(_spread(in_units), change_in_units)
        jumps = abs(np.diff(filled, prepend=filled[:, :1]))
        abrupt = jumps > np.maximum(_ABRUPT * change, _OF_THE_SHOCK * abs(errors))
        own = np.diff(filled + unsure, prepend=0)
        abrupt &= 2 * abs(own - running.running_median(own, _NARROWEST)) > jumps
        onsets = (large & abrupt) | (ends == "reflect")
        shocks |= seen & _runs(errors, large, abrupt, _LEAST * spread, onsets)
    # Where more leaps have lasted than passed, one at the end is taken to last.
    leaps = abs(np.diff(running.interpolated(np.where(shocks, np.nan, rest)))) > _LARGE * change
    is_open = np.logical_and.accumulate((shocks | ~seen)[:, ::-1], 1)[:, ::-1]
    shocks &= ~(is_open & (leaps.sum(1, keepdims=True) >= _events(shocks)))
    count = seen.sum(1, keepdims=True)
    return (
        shocks & (count >= _FEWEST_VALUES) & (shocks.sum(1, keepdims=True) <= _MOST_SHARE * count)
    )


def _outages(y: Series) -> Flags:
    """The runs of zeros, with sales on both sides, that are too long to be chance."""
    is_zero, is_sale = y == 0, y > 0
    so_far = np.cumsum(is_sale, 1)
    cells = so_far + (y.shape[1] + 1) * np.arange(len(y))[:, None]
    run = np.bincount(cells.ravel(), is_zero.ravel())[cells]
    zeros, sales = (x.sum(1, keepdims=True) for x in (is_zero, is_sale))
    chance = (zeros - run + 1) / (zeros - run + sales + 1)
    is_inside = (so_far > 0) & (so_far < sales)
    return is_zero & is_inside & (chance < _MOST_ZEROS) & (sales * chance**run < _BY_CHANCE)


def beyond_counts(y: Series, shocks: Flags) -> Flags:
    """What a law of counts would not allow for: a lone outage, and a great rush or two."""
    sales = np.where(y > 0, y, np.nan)
    usual = running.quantile(sales, 0.8) + running.quantile(sales, 0.2)
    rushes, outages = shocks & (y > _BEYOND_COUNTS * usual), _outages(y)
    # A gap within an outage, such as a closed day, does not end it.
    lasting = running.interpolated(np.where(np.isnan(y), np.nan, outages)) > 0
    return rushes & (_events(rushes) <= 2) | outages & (_events(lasting) <= 1)


def _events(shocks: Flags) -> np.ndarray:
    return (np.diff(1 * shocks, prepend=0) > 0).sum(1, keepdims=True)


class Risk(NamedTuple):
    """What a series' shocks say of its future. Each field has the shape (series, 1)."""

    chance: np.ndarray  # of a shock at any one step
    size: np.ndarray  # its mean, in the `unit`
    spread: np.ndarray
    unit: np.ndarray
    is_relative: np.ndarray  # whether the usual value is the unit, where it is larger
    widening: np.ndarray  # of the other values' spread, for the share that `chance` leaves out

    @classmethod
    def of(cls, y: Series, shocks: Flags, usual: Series, scale: Scale) -> "Risk":
        """One or two shocks are weak evidence of more. So a few count for less than their share
        of the values, and none counts as more than a unit unless others were as large.
        """
        events = _events(shocks)
        share = ratio(shocks.sum(1, keepdims=True), (~np.isnan(y)).sum(1, keepdims=True))
        is_relative = scale.offset > 0
        unit = np.where(is_relative, scale.offset, _SIGNED_UNIT * _spread(np.diff(y)))
        unit = np.where(unit > 0, unit, running.mean(np.where(shocks, abs(y - usual), np.nan)))
        sizes = ratio(y - usual, np.maximum(is_relative * usual, unit))
        sizes = np.where(shocks, sizes, np.nan)
        is_open = shocks & running.is_recent(y, 1)
        last = running.mean(np.where(is_open, sizes, np.nan))
        third = running.quantile(abs(sizes), 1 - 2 / np.maximum(events - 1, 2))
        sizes = np.clip(sizes, -(most := np.maximum(third * (events > 2), 1)), most)
        size = running.mean(sizes)
        spread = np.sqrt(running.mean((sizes - size) ** 2) + size**2 / (4 + 4 * events))
        chance = share * events**2 / (events**2 + 4)
        widening = np.sqrt(1 + _UNEASE * (share - chance))
        # One that is not yet over may be the new level, though less so if others have passed.
        is_longer = (shocks & running.is_recent(y, 2)).sum(1, keepdims=True) > 1
        lasting = np.take(_CHANCE_TO_LAST, 1 * is_longer) / np.maximum(events, 1)
        # A lone value far beyond any growth is a typing error.
        lasting /= np.where(is_longer, 1, np.maximum(abs(last) / _LIKELY_LEAP, 1) ** 2)
        lasting *= (y < 0).sum(1, keepdims=True) != 1  # and a lone negative one is a refund
        is_graver = is_open.any(1, keepdims=True) & (lasting > chance)
        found = np.where(is_graver, (lasting, last, abs(last) / 4), (chance, size, spread))
        return cls(found[0], found[1], found[2], unit, is_relative, widening)

    def with_end(self, zeros: np.ndarray) -> "Risk":
        """A series that ends in so many zeros probably stays there, but may come back."""
        ended = 1 - np.maximum(zeros, 1) ** -_RETURNING, -1, 0
        chance, size, spread = (np.where(zeros, *x) for x in zip(ended, self[:3], strict=True))
        return self._replace(chance=chance, size=size, spread=spread)

    def law(self, usual: Series) -> tuple[Series, Series]:
        """The mean and the standard deviation of a value that is a shock."""
        unit = np.maximum(self.is_relative * usual, self.unit)
        return usual + self.size * unit, self.spread * unit
