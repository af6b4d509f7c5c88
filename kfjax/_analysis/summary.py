"""A fit in words."""

import dataclasses
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from kfjax._analysis.criteria import InformationCriteria, information_criteria
from kfjax._analysis.curvature import Kind
from kfjax._analysis.diagnostics import DiagnoseResult, diagnose
from kfjax._analysis.standard_errors import StandardErrors, standard_errors
from kfjax._learning.parameters.entries import Entries
from kfjax._learning.parameters.group import LogPrior
from kfjax._learning.result import FitResult
from kfjax._model.protocol import Model
from kfjax._model.status import Status, has_estimates
from kfjax._model.terms import ArrayLike
from kfjax._verbs.call import FormName
from kfjax.components._component import Component

_TESTS = {
    "ljung_box": "Ljung-Box",
    "jarque_bera": "Jarque-Bera",
    "heteroskedasticity": "heteroskedasticity",
}
_QUANTILES = (0.1, 0.5, 0.9)


class _Row(NamedTuple):
    """One learned entry, over the series that have estimates; one value if it is shared."""

    label: str
    shared: bool
    estimate: np.ndarray
    std: np.ndarray
    at_boundary: np.ndarray
    unidentified: np.ndarray


def _number(value: float | np.floating, digits: int = 5) -> str:
    return "-" if math.isnan(value) else f"{float(value):.{digits}g}"


def _table(header: list[str], rows: list[list[str]]) -> list[str]:
    """Aligned lines, and a blank one before them: names to the left, numbers to the right."""
    widths = [max(map(len, column)) for column in zip(header, *rows, strict=True)]
    return [""] + [
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip()
        for row in (header, *rows)
    ]


def _quantiles(values: np.ndarray, at: tuple[float, ...] = _QUANTILES) -> list[str]:
    values = values[~np.isnan(values)]
    return [_number(np.quantile(values, q), 4) if len(values) else "-" for q in at]


def _share(flags: np.ndarray) -> str:
    return f"{flags.mean():.1%}" if len(flags) else "-"


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Summary:
    """What `summarize` returns; print it.

    Attributes:
        fit: The fit itself.
        errors: The result of `standard_errors`.
        criteria: The result of `information_criteria`.
        diagnostics: The result of `diagnose`, if the noise is Gaussian.
    """

    fit: FitResult
    errors: StandardErrors
    criteria: InformationCriteria
    diagnostics: DiagnoseResult | None

    def __repr__(self) -> str:
        model = self.fit.model
        is_sum = isinstance(model, Component)
        title = " + ".join(model.parts_by_name) if is_sum else type(model).__name__
        lines = self._of_one() if self.fit.status.size == 1 else self._of_batch()
        return "\n".join([f"Model: {title}", *lines])

    @property
    def _usable(self) -> np.ndarray:
        return np.ravel(has_estimates(np.asarray(self.fit.status)))

    def _rows(self) -> Iterator[_Row]:
        errors = self.errors
        sources = (self.fit.params, errors.std, errors.at_boundary, errors.unidentified)
        for parameter in self.fit._learned:
            entries, kept = Entries(parameter), slice(None) if parameter.shared else self._usable
            columns = [
                entries.flatten(np.asarray(x[parameter.name])).reshape(-1, entries.count)[kept]
                for x in sources
            ]
            for i, label in enumerate(entries.labels):
                yield _Row(label, parameter.shared, *(column[:, i] for column in columns))

    def _tests(self) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
        """The name, statistics and p-values of each test of each output."""
        for field, name in _TESTS.items() if self.diagnostics else ():
            test = getattr(self.diagnostics, field)
            outputs = test.statistic.shape[-1]
            statistic, p_value = (
                np.asarray(x).reshape(-1, outputs)[self._usable]
                for x in (test.statistic, test.p_value)
            )
            for i in range(outputs):
                yield f"{name}, output {i}" if outputs > 1 else name, statistic[:, i], p_value[:, i]

    def _totals(self) -> list[str]:
        criteria = self.criteria
        return [
            f"{criteria.observations.item()} observations, {criteria.parameters.item()} parameters "
            "(diffuse states included)",
            f"Log-likelihood {criteria.log_likelihood.item():.4f}, "
            f"AIC {criteria.aic.item():.3f}, BIC {criteria.bic.item():.3f}",
        ]

    def _of_one(self) -> list[str]:
        status = Status(self.errors.status.item())
        if not self._usable.any():
            return [f"{status.name}: {status.message}"]
        ending = f"Converged in {self.fit.steps.item()} steps"
        message = np.ravel(self.fit.message)[0] if status == Status.STALLED else status.message
        lines = [f"{status.name}: {message}" if status else ending, *self._totals()]
        lines += _estimates(list(self._rows()), "")
        tests = [[name, _number(x[0], 4), _number(p[0], 3)] for name, x, p in self._tests()]
        return lines + (_table(["innovations", "statistic", "p-value"], tests) if tests else [])

    def _of_batch(self) -> list[str]:
        codes, counts = np.unique(self.errors.status, return_counts=True)
        lines = [f"{counts.sum()} series, {counts[codes == Status.OK].sum()} converged"]
        for code, count in zip(codes, counts, strict=True):
            if code != Status.OK:
                lines.append(f"  {count} {Status(code).name}: {Status(code).message}")
        if not self._usable.any():
            return lines
        rows, spread = list(self._rows()), ["10%", "median", "90%"]
        if shared := [row for row in rows if row.shared]:
            lines += self._totals() + _estimates(shared, "shared")
        own = [
            [
                row.label,
                *_quantiles(row.estimate),
                *_quantiles(row.std, (0.5,)),
                _share(row.at_boundary),
                _share(row.unidentified),
            ]
            for row in rows
            if not row.shared
        ]
        if own:
            lines += _table(["by series", *spread, "median error", "boundary", "unidentified"], own)
        if not shared:
            criteria = self.criteria
            fits = {
                "log-likelihood": criteria.log_likelihood,
                "AIC": criteria.aic,
                "BIC": criteria.bic,
            }
            lines += _table(
                ["", *spread],
                [
                    [name, *_quantiles(np.asarray(x).ravel()[self._usable])]
                    for name, x in fits.items()
                ],
            )
        tests = [[name, _share(p[~np.isnan(p)] < 0.05)] for name, _, p in self._tests()]
        return lines + (_table(["innovations", "rejected at 5%"], tests) if tests else [])


def _estimates(rows: list[_Row], title: str) -> list[str]:
    def cells(row: _Row) -> list[str]:
        estimate, std = row.estimate[0], row.std[0]
        flag = "at boundary" if row.at_boundary[0] else "unidentified" * bool(row.unidentified[0])
        return [row.label, _number(estimate), flag or _number(std), _number(estimate / std, 3)]

    return _table([title, "estimate", "std error", "z"], [cells(row) for row in rows])


def summarize(
    fit: FitResult,
    y: ArrayLike,
    *,
    inputs: ArrayLike | None = None,
    form: FormName = "auto",
    lags: int | None = None,
    log_prior: LogPrior | None = None,
    kind: Kind = "observed",
) -> Summary:
    """A report to print: estimates, standard errors, AIC, BIC and tests of the innovations.

    For a batch it gives quantiles and shares, in as many lines as for one series. Arguments
    are as for `standard_errors` and `diagnose`.

    Example:
        >>> from kfjax.components import Level, Noise
        >>> y = kf.datasets.nile()
        >>> print(kf.summarize(kf.fit(Level() + Noise(), y), y, lags=9))  # doctest: +ELLIPSIS
        Model: level + noise
        ...
        Log-likelihood -633.4646, AIC 1272.929, BIC 1280.745
        ...
    """
    errors = standard_errors(fit, y, inputs=inputs, form=form, log_prior=log_prior, kind=kind)
    is_gaussian = Model.of(fit).is_gaussian
    diagnostics = diagnose(fit, y, inputs=inputs, form=form, lags=lags) if is_gaussian else None
    return Summary(fit, errors, information_criteria(fit, y, inputs=inputs), diagnostics)
