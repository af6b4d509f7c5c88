"""Whether a model's errors are as it says they should be."""

import dataclasses

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from kfjax._analysis import residual_tests
from kfjax._analysis.kernels import Innovations
from kfjax._analysis.residual_tests import HypothesisTest
from kfjax._learning.matrices import solve
from kfjax._model.gaussian import Gaussian
from kfjax._model.problem import Problem
from kfjax._model.protocol import AnyModel
from kfjax._model.shapes import Layout
from kfjax._model.status import HasStatus, Status
from kfjax._model.terms import ArrayLike, Numbers, as_numbers
from kfjax._programs.program import program
from kfjax._verbs import inference
from kfjax._verbs.arguments import positive_count
from kfjax._verbs.call import FormName, check, execute
from kfjax._verbs.execution import Reply


class DiagnoseResult(eqx.Module, HasStatus):
    """What `diagnose` returns. Leading axes are the batch.

    A test has a `statistic` and a `p_value`, NaN if there are too few innovations.

    Attributes:
        standardized: L^-1 times the innovation, with L L' its covariance; (..., T, m). NaN
            where y is missing, is known exactly, or goes to resolve a diffuse start.
        autocorrelation: Of those, from lag one on; (..., lags, m).
        ljung_box: The test for serial correlation; (..., m).
        jarque_bera: The test for normality; (..., m).
        skewness: Zero for a normal law; (..., m).
        kurtosis: Three for a normal law; (..., m).
        heteroskedasticity: The variance of the last third over that of the first; (..., m).
        nis: The normalised innovation squared, (..., T); chi-squared, with a degree of
            freedom for each entry of `standardized` that is not NaN.
        consistency: The two-sided test that `nis` averages one per degree of freedom.
        nees: Given the true `states`, the normalised estimation error squared of the
            filter, (..., T); chi-squared, with the rank of the covariance as its degrees of
            freedom. NaN while the state is diffuse.
        status: A `Status` code per series; `message` has it in words.
    """

    standardized: Float[Array, "..."]
    autocorrelation: Float[Array, "..."]
    ljung_box: HypothesisTest
    jarque_bera: HypothesisTest
    skewness: Float[Array, "..."]
    kurtosis: Float[Array, "..."]
    heteroskedasticity: HypothesisTest
    nis: Float[Array, "..."]
    consistency: HypothesisTest
    nees: Float[Array, "..."] | None
    status: Int[Array, "..."]


@dataclasses.dataclass(frozen=True)
class _Diagnoser:
    lags: int | None

    def __call__(self, problem: Problem) -> Reply[DiagnoseResult]:
        standardized, value, status, fault = problem.solve(Innovations())
        has_data = jnp.isfinite(value)[:, None, None] & ~jnp.isnan(problem.system.y)
        e = jnp.where(has_data, standardized, jnp.nan)
        seen = ~jnp.isnan(e)
        ljung_box, autocorrelation = residual_tests.ljung_box(e, self.lags)
        jarque_bera, skewness, kurtosis = residual_tests.jarque_bera(e)
        empty = (status == Status.OK) & ~seen.any((1, 2))
        result = DiagnoseResult(
            standardized=e,
            autocorrelation=autocorrelation,
            ljung_box=ljung_box,
            jarque_bera=jarque_bera,
            skewness=skewness,
            kurtosis=kurtosis,
            heteroskedasticity=residual_tests.heteroskedasticity(e),
            nis=jnp.where(seen.any(2), (jnp.where(seen, e, 0) ** 2).sum(2), jnp.nan),
            consistency=residual_tests.mean_square(e),
            nees=None,
            status=jnp.where(empty, jnp.int32(Status.TOO_FEW_OBSERVATIONS), status),
        )
        return result, fault


@program()
def _normalised_error(law: Gaussian, truth: Array) -> Array:
    """e' P^-1 e for the error e and its covariance P, over the directions not known exactly."""
    error = law.mean - jnp.broadcast_to(truth, law.mean.shape).astype(law.mean.dtype)
    finite = jnp.isfinite(law.cov).all((-2, -1))
    weighted = solve(jnp.where(finite[..., None, None], law.cov, 0), error[..., None])[..., 0]
    return jnp.where(finite, (error * weighted).sum(-1), jnp.nan)


def _as_true_states(states: ArrayLike, layout: Layout) -> Numbers:
    states = as_numbers(states, "states")
    given, wanted = states.shape, (*layout.batch, layout.length, layout.states)
    states = states[:, None] if states.ndim == 1 else states
    fits = all(a in (1, b) for a, b in zip(states.shape[::-1], wanted[::-1], strict=False))
    if not fits or states.shape[-2:] != wanted[-2:] or states.ndim > len(wanted):
        raise ValueError(f"states must have shape {wanted}, a row for each step; got {given}.")
    return states


def _size(layout: Layout) -> int:
    return 4 * layout.length * (layout.outputs + 1)


def diagnose(
    model: AnyModel,
    y: ArrayLike,
    *,
    inputs: ArrayLike | None = None,
    form: FormName = "auto",
    lags: int | None = None,
    states: ArrayLike | None = None,
) -> DiagnoseResult:
    """The standardised innovations, and tests that they are white, normal and of variance one.

    No p-value is adjusted for fitted parameters. Other arguments are as for `log_likelihood`.

    Args:
        lags: For the Ljung-Box test; by default a fifth of the innovations, at most ten.
        states: The true states, (..., T, n), as from `simulate`; they give `nees`.

    Example:
        >>> from kfjax.components import Level, Noise
        >>> found = kf.diagnose(Level(1469.1) + Noise(15099.0), kf.datasets.nile(), lags=9)
        >>> round(float(found.ljung_box.statistic[0]), 2)
        8.84
    """
    lags = None if lags is None else positive_count(lags, "lags")
    call = check("diagnose", model, y, inputs, form, kept=_size)
    truth = None if states is None else _as_true_states(states, call.layout)
    found: DiagnoseResult = execute(_Diagnoser(lags), call, timed=("standardized", "nis"))
    if truth is None:
        return found
    filtered = inference.filter(model, y, inputs=inputs, form=form).filtered
    return dataclasses.replace(found, nees=_normalised_error(filtered, truth))
