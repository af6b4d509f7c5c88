"""Two public-domain data sets, as distributed with statsmodels."""

from importlib import resources as _resources

import numpy as _np

__all__ = ["US_MACRO_NAMES", "nile", "us_macro"]

US_MACRO_NAMES = (
    *("realgdp", "realcons", "realinv", "realgovt", "realdpi", "cpi"),
    *("m1", "tbilrate", "unemp", "pop", "infl", "realint"),
)


def _read(name: str) -> _np.ndarray:
    with (_resources.files(__name__) / name).open() as file:
        return _np.loadtxt(file, delimiter=",", skiprows=1)


def nile() -> _np.ndarray:
    """The Nile's annual flow at Aswan, 1871 to 1970, shape (100,).

    Public domain. First analysed by G. W. Cobb (1978), "The problem of the Nile:
    conditional solution to a changepoint problem", Biometrika 65, 243-251.

    Example:
        >>> kf.datasets.nile()[:3].tolist()
        [1120.0, 1160.0, 963.0]
    """
    return _read("nile.csv")[:, 1]


def us_macro() -> _np.ndarray:
    """Twelve quarterly US series, 1959 Q1 to 2009 Q3, as a batch of shape (12, 203, 1).

    `US_MACRO_NAMES` names them. Public domain. Compiled by Skipper Seabold from FRED
    (Federal Reserve Bank of St. Louis) and, for unemployment, the Bureau of Labor Statistics.

    Example:
        >>> kf.datasets.us_macro().shape
        (12, 203, 1)
    """
    return _np.ascontiguousarray(_read("us_macro.csv")[:, 2:].T[..., None])
