"""Noise that is not normal: counts, and heavy tails."""

import jax.numpy as jnp
from jaxtyping import Array

from kfjax._kernels.non_gaussian import families
from kfjax._kernels.non_gaussian.families import Family
from kfjax._model.hooks import Data, Guesses
from kfjax._model.model import StateSpaceModel
from kfjax._model.terms import ArrayLike, Free, Stored, as_array, at_start
from kfjax._verbs.arguments import positive_count
from kfjax.components._component import Component
from kfjax.components._parameters import (
    ParameterLike,
    array_field,
    parameter,
    static_field,
    variance_parameter,
)
from kfjax.components._starts import moments

_LEAST_DF, _MOST_DF = 2.1, 100.0
_OUTLIER = 20  # in median distances from the median


def _by_step(value: ArrayLike, name: str) -> Array:
    """Shaped as y is, with axes of length one where it is constant."""
    array = as_array(value, name)
    return array.reshape(-1, 1) if array.ndim < 2 else array


def _for_every_entry(value: Stored) -> Array:
    return at_start(value)[..., None, None]


class NonGaussian(Component):
    """The law of the outputs, given the sum of the other parts."""

    draws: int = static_field()
    name: str = static_field()
    _is_noise, _is_gaussian = True, False
    _state_count = 0
    _per_step_fields = ()

    def build(self) -> StateSpaceModel:
        raise TypeError(
            f"A model with {type(self).__name__} is not linear and Gaussian, so it builds no "
            "kf.StateSpaceModel. Pass the sum of components itself to the verb."
        )

    def _set(self, draws: int, name: str) -> None:
        self.draws, self.name = positive_count(draws, "draws", least=0), name


class Poisson(NonGaussian):
    """Counts with the mean exposure * exp(signal), where the signal is the sum of the other parts.

    Args:
        exposure: One number, or one for each row of y: shape (T,) or (..., T, m). A row with
            none tells nothing. `model.with_exposure` gives it the rows that a forecast needs.
        draws: If not zero, the log-likelihood is corrected by this many importance samples.
        name: The component's name in results.

    Example:
        >>> from kfjax.components import Level, Poisson
        >>> rate = kf.smooth(Level(0.0) + Poisson(), [3, 1, 2]).smoothed.mean
        >>> np.exp(rate[0]).round(3).tolist()
        [2.0]
    """

    exposure: Stored = array_field(2)
    _exposure_field = "exposure"

    def __init__(self, exposure: ArrayLike = 1.0, *, draws: int = 0, name: str = "poisson"):
        self.exposure = _by_step(exposure, "exposure")
        self._set(draws, name)

    def _law(self) -> Family:
        return families.Poisson(self.exposure, draws=self.draws)


class NegativeBinomial(NonGaussian):
    """Counts with a `Poisson`'s mean, and the variance mean + dispersion * mean^2.

    Args:
        dispersion: Zero is Poisson's law. Other arguments are as for `Poisson`.

    Example:
        >>> from kfjax.components import Level, NegativeBinomial
        >>> lumpy = Level() + NegativeBinomial()
    """

    dispersion: Stored = array_field(0)
    exposure: Stored = array_field(2)
    _exposure_field = "exposure"

    def __init__(
        self,
        dispersion: ParameterLike = None,
        *,
        exposure: ArrayLike = 1.0,
        draws: int = 0,
        name: str = "negative_binomial",
    ):
        self.dispersion = variance_parameter(dispersion, "NegativeBinomial's dispersion")
        self.exposure = _by_step(exposure, "exposure")
        self._set(draws, name)

    def _law(self) -> Family:
        return families.NegativeBinomial(
            self.exposure, _for_every_entry(self.dispersion), draws=self.draws
        )

    def starting_values(self, y: Data) -> Guesses:
        size = moments.step_variance(y).mean() / 5
        return {"dispersion": (size, size)}


class Binomial(NonGaussian):
    """The successes in some trials, whose log-odds is the sum of the other parts.

    Args:
        trials: Shaped as a `Poisson`'s exposure. Other arguments are as there.

    Example:
        >>> from kfjax.components import Binomial, Level
        >>> conversions = Level() + Binomial([20, 25, 18])
    """

    trials: Stored = array_field(2)
    _exposure_field = "trials"

    def __init__(self, trials: ArrayLike = 1, *, draws: int = 0, name: str = "binomial"):
        self.trials = _by_step(trials, "trials")
        self._set(draws, name)

    def _law(self) -> Family:
        return families.Binomial(self.trials, draws=self.draws)


class StudentT(NonGaussian):
    """Noise with heavy tails, so that outliers barely move the other parts.

    Args:
        variance: That of the noise; its scale is the root of variance * (df - 2) / df.
        df: The degrees of freedom, above 2. None learns them.
        draws: Has no effect: the log-likelihood is nearer the exact one than sampling would get.
        name: The component's name in results.

    Example:
        >>> from kfjax.components import Level, StudentT
        >>> level = kf.smooth(Level(0.0) + StudentT(1.0), [5.0, 5.0, 5.0, 500.0]).smoothed.mean
        >>> round(float(level[0, 0]), 1)
        5.0
    """

    variance: Stored = array_field(0)
    df: Stored = array_field(0)

    def __init__(
        self,
        variance: ParameterLike = None,
        df: ParameterLike = 4.0,
        *,
        draws: int = 0,
        name: str = "student_t",
    ):
        self.variance = variance_parameter(variance, "StudentT's variance")
        is_learned = df is None or isinstance(df, Free)
        bounds = (_LEAST_DF, _MOST_DF) if is_learned else (2, jnp.inf)
        self.df = parameter(df, "StudentT's df", 4.0, (), bounds)
        self._set(draws, name)

    def _law(self) -> Family:
        return families.StudentT(_for_every_entry(self.variance), _for_every_entry(self.df))

    def _typical(self, y: Data) -> Data:
        away = jnp.abs(y - jnp.nanmedian(y, 0, keepdims=True))
        usual = jnp.nanmedian(away, 0, keepdims=True)
        return jnp.where((away > _OUTLIER * usual) & (usual > 0), jnp.nan, y)

    def starting_values(self, y: Data) -> Guesses:
        size = moments.step_variance(y).mean() / 3
        return {"variance": (size, size)}
