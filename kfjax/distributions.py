"""Distributions for NumPyro, which is imported only when one is asked for."""

import typing

from kfjax._optional import require

if typing.TYPE_CHECKING:
    from kfjax._numpyro import StateSpace

__all__ = ["StateSpace"]


def __getattr__(name: str) -> type:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    require("numpyro", "kfjax.distributions")
    from kfjax import _numpyro

    return getattr(_numpyro, name)
