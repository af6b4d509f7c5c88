"""What a step rule is: a compiled evaluation, and an optimiser on flat arrays.

    context, setup = prepare(start)                                 JAX, once
    state = init(setup)                                             NumPy or JAX
    found = read(evaluate(request(context, trial(state))))          JAX
    state, verdict = advance(state, found)                          NumPy or JAX

A trial is the point that the optimiser wants evaluated next, and an iterate one that it accepted.
`prepare`, `request` and `read` take one group, and `evaluate` any number of series. The optimiser
takes many groups, on a last axis, and knows no model.
"""

import abc
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from kfjax._algebra.rounding import epsilon
from kfjax._learning.optimiser.groupwise import Scalars, Vectors
from kfjax._learning.parameters.group import Blueprint, Group, Split
from kfjax._model.protocol import Model


class Evaluation(NamedTuple):
    """What a trial came to."""

    values: Vectors  # the parameters, in their `Flattening`, with any closed forms
    objective: Scalars  # their log-likelihood, plus any log-prior
    log_likelihood: Vectors  # of each series
    rounding_error: Scalars  # the objective's rounding error, beyond the usual
    details: PyTree = None  # for the rule's own use


class Verdict(NamedTuple):
    """What an evaluation meant."""

    accepted: Scalars  # whether it is the next iterate
    converged: Scalars
    stalled: Scalars
    culprit: Scalars  # if it has stopped, which parameter was furthest from rest
    is_candidate: Scalars  # whether it was a candidate start; moves among those count as one step


class Limits(NamedTuple):
    """What a rule needs in order to judge a gain."""

    observations: Scalars
    degrees: Scalars  # the observations that the diffuse start does not use up
    tol: Scalars  # per observed value; zero means never stop
    level: Scalars  # the data's size in units of their changes, summed in quadrature

    def noise(self, objective: Scalars) -> Scalars:
        """The rounding error of an objective."""
        return 4 * epsilon(objective) * (abs(objective) + self.observations + self.level)


class Rule(abc.ABC):
    """A way to improve the parameters of a group. Rules are hashable."""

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

    def moved_start(self, group: Group, start: Split) -> Split:
        """The start, or another if this rule could not leave it."""
        return start

    @abc.abstractmethod
    def prepare(self, group: Group, start: Split, observations: Array) -> tuple[PyTree, PyTree]:
        """The context, which every evaluation reads, and the setup, which `init` reads."""

    @abc.abstractmethod
    def request(self, group: Group, context: PyTree, trial: PyTree) -> Split:
        """What to evaluate."""

    @abc.abstractmethod
    def evaluate(self, request: Split, group: Group) -> Split:
        """Run the filter. `own` is by series; `common` adds up over them."""

    @abc.abstractmethod
    def read(self, group: Group, context: PyTree, trial: PyTree, found: Split) -> Evaluation:
        """What that gave, in the optimiser's terms."""

    @abc.abstractmethod
    def kinds(self, blueprint: Blueprint, size: int) -> PyTree:
        """Which entries of its vectors are of which kind, for a group of that size."""

    @abc.abstractmethod
    def init(self, setup: PyTree, start: Vectors, may_move: Scalars, limits: Limits) -> PyTree:
        """The optimiser's state. Its first trial is the start; `may_move` allows a better one."""

    @abc.abstractmethod
    def trial(self, state: PyTree) -> PyTree:
        """The part of the state that the next evaluation reads."""

    @abc.abstractmethod
    def advance(
        self, state: PyTree, found: Evaluation, limits: Limits, kinds: PyTree
    ) -> tuple[PyTree, Verdict]:
        """Take in an evaluation."""
