"""What a step rule is. The loop alternates `evaluate`, the costly half, with `advance`."""

import abc
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from kfjax._algebra.rounding import epsilon
from kfjax._learning.group import Blueprint, Group, Split
from kfjax._model.protocol import Model


class Verdict(NamedTuple):
    """What an evaluation meant."""

    values: Split  # the parameters that were evaluated
    objective: Float[Array, ""]  # their log-likelihood, plus any log-prior
    accepted: Bool[Array, ""]  # whether they are the next iterate
    converged: Bool[Array, ""]
    stalled: Bool[Array, ""]
    doubt: Float[Array, ""] | float = 0.0  # the objective's rounding error, beyond the usual
    culprit: Int[Array, ""] | int = -1  # if it has stalled, which parameter is at fault
    is_opening: Bool[Array, ""] | bool = False  # all moves to better starts count as one step


class Limits(NamedTuple):
    """What a rule needs in order to judge a gain."""

    observations: Float[Array, ""]
    degrees: Float[Array, ""]  # the observations that the diffuse start does not use up
    tol: Float[Array, ""]  # per observed value; zero means never stop
    level: Float[Array, ""]  # the data's size in units of their changes, summed in quadrature

    def noise(self, objective: Array) -> Array:
        """The rounding error of an objective."""
        return 4 * epsilon(objective) * (jnp.abs(objective) + self.observations + self.level)


class Rule(abc.ABC):
    """A way to improve the parameters of one group. Rules are hashable."""

    default_steps: int

    @abc.abstractmethod
    def default_tol(self, dtype: np.dtype) -> float:
        """The `tol` to use when the caller gives none."""

    def check(self, model: Model, blueprint: Blueprint) -> None:  # noqa: B027
        """Refuse a model that this rule cannot fit."""

    def faults(self, group: Group, start: Split) -> Array:
        """A fault code for each series that this rule cannot fit, judging by its values."""
        return jnp.zeros(group.size, jnp.int32)

    def solved(self, blueprint: Blueprint) -> frozenset[str]:
        """The parameters that each evaluation sets by a closed form."""
        return frozenset()

    @abc.abstractmethod
    def init(self, group: Group, start: Split, may_move: Array, limits: Limits) -> PyTree:
        """The rule's state. Its first request is the start; `may_move` allows a better one."""

    @abc.abstractmethod
    def request(self, state: PyTree, group: Group) -> Split:
        """What to evaluate next."""

    @abc.abstractmethod
    def evaluate(self, request: Split, group: Group) -> Split:
        """Run the filter. `own` has "log_likelihood"; `common` adds up over series."""

    @abc.abstractmethod
    def advance(
        self, state: PyTree, found: Split, group: Group, limits: Limits
    ) -> tuple[PyTree, Verdict]:
        """Take in an evaluation."""
