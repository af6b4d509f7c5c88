"""A small table of monthly series that differ in start, length and gaps."""

import numpy as np
import pandas as pd

from kfjax.components import Level, Noise

MODEL = Level() + Noise()
SPANS = {"007": ("2021-01-01", 30), "Café": ("2021-06-01", 25), "b": ("2020-11-01", 20)}


def series():
    """Each id's values on its full range of months, with NaN in the gaps."""
    rng, found = np.random.default_rng(3), {}
    for name, (start, length) in SPANS.items():
        values = 1200 + 60 * rng.normal(size=length).cumsum() + 50 * rng.normal(size=length)
        values[rng.choice(np.arange(2, length - 2), 3, replace=False)] = np.nan
        found[name] = pd.Series(values.round(2), pd.date_range(start, periods=length, freq="MS"))
    return found


def long():
    """The rows shuffled, and absent where a value is missing."""
    parts = [
        pd.DataFrame({"unique_id": name, "ds": values.index, "y": values.to_numpy()}).dropna()
        for name, values in series().items()
    ]
    return pd.concat(parts).sample(frac=1, random_state=0)


def wide():
    return pd.concat(series(), axis=1, sort=True)
