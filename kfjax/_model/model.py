"""The linear Gaussian state-space model."""

import equinox as eqx
from jaxtyping import Array

from kfjax._model.starts import Before, LawsLike, as_start
from kfjax._model.terms import Stored, TermLike, Wrapper, as_term


class StateSpaceModel(eqx.Module):
    """A model with n states, m outputs and k inputs::

        x_t = A x_{t-1} + B u_t + b + w_t      w_t ~ N(0, Q)
        y_t = C x_t     + D u_t + d + v_t      v_t ~ N(0, R)      Cov(w_t, v_t) = S

    Any term may be wrapped in `PerStep` or `Free`, and may have leading batch axes.
    Covariances may be singular.

    Args:
        transition: A, shape (n, n), or a scalar when n = 1.
        process_cov: Q, shape (n, n), a `Diagonal`, or a scalar multiple of the identity.
        observation: C, shape (m, n); (n,) when m = 1; or a scalar when n = 1 too.
        observation_cov: R, shape (m, m), a `Diagonal`, or a scalar.
        initial: A `Gaussian`, `Diffuse` or `Stationary`, a list of those for consecutive
            states, or `Before` around either.
        transition_offset: b, shape (n,) or a scalar.
        observation_offset: d, shape (m,) or a scalar.
        control: B, shape (n, k).
        feedthrough: D, shape (m, k).
        cross_cov: S, shape (n, m).

    Example:
        >>> local_level = kf.StateSpaceModel(
        ...     transition=1.0, process_cov=0.1, observation=1.0, observation_cov=1.0,
        ...     initial=kf.Diffuse(),
        ... )
    """

    transition: Stored
    process_cov: Stored
    observation: Stored
    observation_cov: Stored
    initial: Stored
    transition_offset: Stored
    observation_offset: Stored
    control: Stored
    feedthrough: Stored
    cross_cov: Stored

    def __init__(
        self,
        *,
        transition: TermLike,
        process_cov: TermLike,
        observation: TermLike,
        observation_cov: TermLike,
        initial: LawsLike | Before,
        transition_offset: TermLike | None = None,
        observation_offset: TermLike | None = None,
        control: TermLike | None = None,
        feedthrough: TermLike | None = None,
        cross_cov: TermLike | None = None,
    ):
        self.transition = as_term(transition, "transition")
        self.process_cov = as_term(process_cov, "process_cov")
        self.observation = as_term(observation, "observation")
        self.observation_cov = as_term(observation_cov, "observation_cov")
        self.initial = initial if isinstance(initial, Before) else as_start(initial)
        self.transition_offset = _optional(transition_offset, "transition_offset")
        self.observation_offset = _optional(observation_offset, "observation_offset")
        self.control = _optional(control, "control")
        self.feedthrough = _optional(feedthrough, "feedthrough")
        self.cross_cov = _optional(cross_cov, "cross_cov")


def _optional(value: TermLike | None, name: str) -> Array | Wrapper | None:
    return None if value is None else as_term(value, name)
