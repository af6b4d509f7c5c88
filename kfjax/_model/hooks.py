"""All that the engine asks of a ready-made kind of model, beyond its terms.

Components, `ContinuousModel` and `NonlinearModel` inherit `Hooks`, and override what they know
better. The names begin with an underscore since they are no part of those classes' public face.
"""

from typing import NamedTuple

from jaxtyping import Array, Float, PyTree

from kfjax._kernels.non_gaussian.families import Family
from kfjax._kernels.shortcuts.reduced_form import ReducedForm
from kfjax._model.terms import ArrayLike

Data = Float[Array, "steps outputs"]  # of one series, with NaN in the gaps
Guesses = dict[str, tuple[ArrayLike, ArrayLike]]  # a start, and the size of a change that matters


class Traits(NamedTuple):
    """What a kind of model says of its parameters, by their names."""

    linear: frozenset[str] = frozenset()  # those that move only means, and those in proportion
    damped: tuple[tuple[str, str], ...] = ()  # a variance, and the autoregression that it drives
    reduced: ReducedForm | None = None  # the route that the fit takes, if not the general one
    columns: tuple[str, ...] = ()  # whose entries are that form's coefficients
    # Those that are the terms of a dynamical system to identify from the data, and those terms.
    dynamics: tuple[tuple[str, str], ...] = ()


class Hooks:
    """The defaults are always right, if not the fastest. Dictionaries are by parameter name."""

    # How the model's leaves are read and named.

    # How many axes of each leaf are its own, and not a batch's. By default its field's "ndim" says.
    _leaf_ranks: tuple[int, ...] | None = None
    _learns_unmarked = False  # whether a fit learns every array if none is `Free`
    _names_terms = False  # whether its leaves have the names of a `StateSpaceModel`'s terms

    def _parameter_name(self, path: str) -> str:
        """The name, in a fit's `params` and in errors, of the leaf at `path`."""
        return path

    def _advice(self, name: str) -> str:
        """What to add to an error about a leaf's number of steps."""
        return ""

    # What the kernels are told.

    @property
    def _has_normal_noise(self) -> bool:
        """Whether the outputs are normal given the state."""
        return True

    def _signal_and_family(self) -> tuple[PyTree, Family]:
        """If not: a module with the same leaves that builds the signal, and the outputs' law."""
        raise NotImplementedError

    @property
    def _plain_roots(self) -> int:
        """How many diffuse states are those of differences that the exact start can resolve."""
        return 0

    # What a fit is told.

    _has_component_em = False  # whether EM goes by `_shock_counts`, and not by the model's terms

    @property
    def _traits(self) -> Traits:
        """Which parameters have closed forms, and the model's ARIMA form."""
        return Traits()

    @property
    def _per_step_names(self) -> frozenset[str] | None:
        """The leaves that have an entry for each row, if known. Rows can then be rounded up."""
        return None

    def _typical(self, y: Data) -> Data:
        """The data that set a fit's scales: with gaps for any that the noise will discount."""
        return y

    def _rough_signal(self, y: Data) -> Data:
        """The data on the scale of the states' effect: for counts, about their logarithm."""
        return y

    def _guess(self, y: Data) -> Guesses:
        """Starting values drawn from the data."""
        return {}

    def _further_starts(self, y: Data) -> dict[str, Array]:
        """A few more on a first axis, for a likelihood with several peaks."""
        return {}

    def _shock_counts(self, y: Data) -> dict[str, Array]:
        """For component EM, how many shocks each entry of each variance scales; or more."""
        raise NotImplementedError

    def _reduced_arrays(self) -> dict[str, Array]:
        """If `_traits` has an ARIMA form, the arrays that `ReducedScore` takes for one series."""
        raise NotImplementedError


class _UsersModule(Hooks):
    _learns_unmarked = True  # as equinox would


def hooks_of(model: object) -> Hooks:
    """The model's own, or the defaults."""
    return model if isinstance(model, Hooks) else _UsersModule()
