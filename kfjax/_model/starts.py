"""The ways to start a model."""

from typing import NamedTuple

import equinox as eqx
import jax

from kfjax._model.gaussian import Gaussian


class Diffuse(eqx.Module):
    """The exact diffuse start: nothing is known of the state.

    Args:
        size: In a list of starts, the number of states that it covers; one by default.
        slow: Has no effect: every diffuse start may take many rows to resolve.

    Example:
        >>> trend_and_ar = [kf.Diffuse(2), kf.Stationary()]
    """

    size: int | None = eqx.field(default=None, static=True)
    slow: bool = eqx.field(default=False, static=True, kw_only=True)


class Stationary(eqx.Module):
    """The stationary law: the mean solves m = A m + B u + b, and P = A P A' + Q.

    Per-step terms and inputs are read at entry 0. In a list of starts it covers `size`
    states, one by default; the stationary states are solved for together, and must not be
    driven by the others.

    Example:
        >>> ar1 = kf.StateSpaceModel(
        ...     transition=0.5, process_cov=0.75, observation=1.0, observation_cov=0.0,
        ...     initial=kf.Stationary(),
        ... )
        >>> float(kf.filter(ar1, [0.3]).predicted.cov[0, 0, 0])
        1.0
    """

    size: int | None = eqx.field(default=None, static=True)


class Before(eqx.Module):
    """A start one step before the first observation, so entry 0 of per-step terms is used.

    With a filter's last law, it resumes that filter.

    Example:
        >>> start = kf.Before(kf.Gaussian(0.0, 1.0))
    """

    law: "Laws"

    def __init__(self, law: "LawsLike"):
        self.law = as_start(law)


_Simple = Gaussian | Diffuse | Stationary
Laws = _Simple | tuple[_Simple, ...]
LawsLike = Laws | list[_Simple]


def as_start(start: LawsLike) -> Laws:
    """A start, or a tuple of starts for consecutive states."""
    parts = tuple(start) if isinstance(start, list | tuple) else (start,)
    if not parts or not all(isinstance(part, _Simple) for part in parts):
        raise TypeError(
            "initial must be kf.Gaussian(mean, cov), kf.Diffuse(), kf.Stationary(), a list of "
            f"those for consecutive states, or kf.Before(...) around it all; got {start!r}."
        )
    return parts if isinstance(start, list | tuple) else start


class Block(NamedTuple):
    """The start of some consecutive states."""

    name: str
    law: _Simple
    states: range


def start_blocks(initial: LawsLike | Before, states: int) -> list[Block]:
    """The start of each run of states."""
    law = initial.law if isinstance(initial, Before) else initial
    if not isinstance(law, list | tuple):
        named, sizes = [("initial", law)], [getattr(law, "size", None) or states]
    else:
        named = [(f"initial[{i}]", part) for i, part in enumerate(law)]
        sizes = [law_size(part) for part in law]
    if sum(sizes) != states:
        raise ValueError(
            f"initial covers {sum(sizes)} states, but transition has {states}. In a list, each "
            "start covers one state unless it has a size, as in kf.Diffuse(2), or a vector mean."
        )
    ends = [sum(sizes[: i + 1]) for i in range(len(sizes))]
    return [
        Block(name, part, range(end - size, end))
        for (name, part), size, end in zip(named, sizes, ends, strict=True)
    ]


def law_size(law: _Simple) -> int:
    """How many states a start covers in a list."""
    if not isinstance(law, Gaussian):
        return law.size or 1
    return max(leaf.shape[-1] if leaf.ndim else 1 for leaf in jax.tree.leaves(law))
