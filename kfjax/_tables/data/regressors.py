"""A table's columns of regressors: as they are read, and as a fit remembers them."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

_FLAGS = dict.fromkeys(("no", "n", "false", "f", "off", "0"), 0.0)
_FLAGS |= dict.fromkeys(("yes", "y", "true", "t", "on", "1"), 1.0)
_MOST_CATEGORIES = 100
Column = tuple[str, tuple[str, ...] | None]  # its name, and its categories unless it holds numbers


class Regressors(NamedTuple):
    """Each row's numbers, or places among a column's categories. NaN is missing."""

    columns: tuple[Column, ...]
    values: Float[np.ndarray, "rows columns"]


def as_names(given: str | Sequence[str] | None) -> tuple[str, ...]:
    """One name, or several."""
    if given is None:
        return ()
    return tuple(given) if isinstance(given, list | tuple) else (given,)  # type: ignore[return-value]


def _is_flag(labels: Sequence[str]) -> bool:
    return all(label.casefold() in _FLAGS for label in labels)


def to_remember(columns: Sequence[Column]) -> tuple[Column, ...]:
    """The columns with their categories sorted, and with yes and no as numbers."""
    for name, labels in columns:
        if len(labels or ()) > _MOST_CATEGORIES:
            raise ValueError(
                f"The regressor {name!r} has {len(labels or ()):,} different texts, and the "
                f"limit is {_MOST_CATEGORIES}. If it holds numbers, correct the cells that do not."
            )
    return tuple(
        (name, None if x is None or _is_flag(x) else tuple(sorted(x))) for name, x in columns
    )


def labels_of(known: Sequence[Column]) -> list[str]:
    """A name for each coefficient. The first category of a column is the baseline."""
    return [
        x
        for name, own in known
        for x in ([name] if own is None else [f"{name}={y}" for y in own[1:]])
    ]


def recoded(found: Regressors, known: Sequence[Column]) -> Regressors:
    """The same values in terms of the `known` columns."""
    values = found.values.copy()
    for i, ((name, labels), (_, wanted)) in enumerate(zip(found.columns, known, strict=True)):
        if labels is None and wanted is None:
            continue
        seen = ~np.isnan(values[:, i])
        codes = values[seen, i]
        if labels is None:  # categories that all look like numbers here
            numbers, codes = np.unique(codes, return_inverse=True)
            labels = tuple(f"{x:.15g}" for x in numbers)
        places = _FLAGS if wanted is None else {x: float(j) for j, x in enumerate(wanted)}
        keys = [x.casefold() if wanted is None else x for x in labels]
        if new := [x for x, key in zip(labels, keys, strict=True) if key not in places]:
            had = "numbers, or yes and no" if wanted is None else f"only {list(wanted)[:10]}"
            raise ValueError(
                f"The regressor {name!r} holds {new[0]!r}, but in the fit it had {had}. Correct "
                "it, or fit again."
            )
        values[seen, i] = np.array([places[key] for key in keys])[codes.astype(int)]
    return Regressors(tuple(known), values)


def each(values: Float[np.ndarray, "... columns"], known: Sequence[Column]) -> Iterator[np.ndarray]:
    """What each coefficient multiplies: a column's numbers, or the flags of a category."""
    for i, (_, labels) in enumerate(known):
        if labels is None:
            yield values[..., i]
        else:
            yield from (values[..., i] == code for code in range(1, len(labels)))
