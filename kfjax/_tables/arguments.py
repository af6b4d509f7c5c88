"""Checks of the arguments that the verbs for frames and for files share."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from kfjax._auto.text import Auto
from kfjax._calendar.frequency import Frequency
from kfjax._learning.result import FitResult
from kfjax._model.protocol import Description, Model
from kfjax._model.shapes import read_terms
from kfjax._model.terms import free_leaves
from kfjax._tables.data.columns import NOT_FITTED
from kfjax._tables.model_text import parse_model
from kfjax._tables.result import TableFit, TableModel, find


def checked_model(model: TableModel | str, is_fitting: bool) -> TableModel:
    """The model for any text; an error for one that cannot serve every series of a table."""
    if isinstance(model, str):
        model = Auto.parse(model) or parse_model(model)
    if isinstance(model, TableFit) and not is_fitting:
        return model
    if isinstance(model, TableFit) or (is_fitting and isinstance(model, FitResult)):
        raise TypeError(
            f"The first argument must be a model here, not a {type(model).__name__}. "
            "tables.forecast and tables.smooth also take what tables.fit returns."
        )
    if not is_fitting and (isinstance(model, Auto) or free_leaves(model)):
        raise ValueError(
            "The model has parameters that are still to be learned. Pass what tables.fit returns, "
            "or give each a value, as in Level(0.5)."
        )
    if isinstance(model, Auto):
        return model
    known = Model.of(model)
    if known.is_gaussian:
        description = Description(known.linear_terms("kf.tables"))
    else:
        description = known.describe()
    terms, sizes = read_terms(description.terms), jax.tree.leaves(description.family)
    reasons = {
        "has several outputs": terms["observation"].shape[0] > 1,
        "has batch axes": any(Model.of(model).batches),
        "takes inputs": "control" in terms or "feedthrough" in terms,
        "has regressors or per-step terms": any(term.per_step for term in terms.values()),
        "has an exposure for each step": any(x.shape[-2] > 1 for x in sizes),
    }
    if reason := next((reason for reason, holds in reasons.items() if holds), None):
        raise ValueError(
            f"A table's series share one form of model, with one output, but this one {reason}. "
            "Name columns with regressors=, or pass arrays to kf.fit, kf.smooth and kf.forecast."
        )
    return model


def checked_levels(levels: float | Sequence[float]) -> tuple[float, ...]:
    """The probabilities of the intervals."""
    given = tuple(np.atleast_1d(levels).tolist())
    if not all(isinstance(level, float) and 0 < level < 1 for level in given):
        raise ValueError(f"levels are probabilities between 0 and 1, such as 0.95; got {levels}.")
    return given


def frequency_for(model: TableModel, freq: str | int | None) -> Frequency | None:
    """The frequency that was asked for, or that a fit's parameters are for."""
    given = None if freq is None else Frequency.parse(freq)
    if not isinstance(model, TableFit):
        return given
    if given not in (None, fitted := Frequency.parse(model.freq)):
        raise ValueError(
            f"The models were fitted to steps of {fitted}, and would be wrong for steps of "
            f"{given}. Fit them again."
        )
    return fitted


def check_overlap(model: TableModel, names: list[Any]) -> None:
    """Refuse a table of which a fit knows no series."""
    if isinstance(model, TableFit) and (find(model, names)[1] == NOT_FITTED).all():
        raise ValueError(
            f"None of the table's series, such as {names[:3]}, has a model in this fit, whose ids "
            f"begin {model.ids[:3]}. Check the id column, or fit these series."
        )
