"""Errors on a hard model, against 50-digit arithmetic: `python -m benchmarks.accuracy`."""

from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np

import kfjax as kf
from benchmarks import report
from tests.precise import hard_model, precise


def by_kfjax(terms, y, form):
    model = kf.StateSpaceModel(
        transition=terms["a"],
        process_cov=terms["q"],
        observation=terms["c"],
        observation_cov=terms["r"],
        initial=kf.Gaussian(terms["mean"], terms["cov"]),
    )
    filtered = kf.filter(model, y, form=form)
    return (
        filtered.log_likelihood,
        filtered.filtered.cov,
        kf.smooth(model, y, form=form).smoothed.cov,
    )


def by_dynamax(terms, y):
    from benchmarks.libraries.with_dynamax import lgssm_smoother, params

    result = lgssm_smoother(params(jax.tree.map(jnp.asarray, terms)), jnp.asarray(y))
    return result.marginal_loglik, result.filtered_covariances, result.smoothed_covariances


def by_cuthbert(terms, y):
    from benchmarks.libraries.with_cuthbert import cuthbert, kalman, run_filter

    terms = jax.tree.map(jnp.asarray, terms)
    factors = {name: jnp.sqrt(terms[name]) for name in ("q", "r", "cov")}  # all diagonal
    states, dynamics = run_filter(terms, jnp.asarray(y), factors)
    smoothed = cuthbert.smoother(kalman.build_smoother(dynamics), states)
    covs = [x.chol_cov[1:] @ x.chol_cov[1:].swapaxes(1, 2) for x in (states, smoothed)]
    return states.log_normalizing_constant[-1], *covs


def by_statsmodels(terms, y):
    from benchmarks.libraries.with_statsmodels import state_space

    data = SimpleNamespace(**{name: x[None] for name, x in terms.items()}, y=y[None])
    result = state_space(data, 0).smooth()
    return result.llf_obs.sum(), result.filtered_state_cov.T, result.smoothed_state_cov.T


def by_simdkalman(terms, y):
    import simdkalman

    result = simdkalman.KalmanFilter(*(terms[name] for name in "aqcr")).compute(
        y.T, 0, terms["mean"], terms["cov"], filtered=True, log_likelihood=True
    )
    value = result.log_likelihood[0] - 0.5 * np.log(2 * np.pi) * y.size
    return value, result.filtered.states.cov[0], result.smoothed.states.cov[0]


RUNS = [
    ("kfjax, square-root (default)", 32, lambda *job: by_kfjax(*job, "sqrt")),
    ("kfjax, Joseph", 32, lambda *job: by_kfjax(*job, "joseph")),
    ("dynamax", 32, by_dynamax),
    ("cuthbert", 32, by_cuthbert),
    ("kfjax, square-root", 64, lambda *job: by_kfjax(*job, "sqrt")),
    ("kfjax, Joseph (default)", 64, lambda *job: by_kfjax(*job, "joseph")),
    ("dynamax", 64, by_dynamax),
    ("cuthbert", 64, by_cuthbert),
    ("statsmodels", 64, by_statsmodels),
    ("simdkalman", 64, by_simdkalman),
]


def main():

    terms, y = hard_model()
    exact, rows = precise(terms, y), []
    for name, bits, run in RUNS:
        with jax.enable_x64(bits == 64):
            value, *covs = (np.asarray(x, float) for x in run(terms, y))
        found = [value, *(cov.diagonal(0, 1, 2) for cov in covs)]
        pairs = zip(found, (exact.log_likelihood, exact.filtered, exact.smoothed), strict=True)
        errors = [np.max(np.abs(a / b - 1)) for a, b in pairs]
        rows.append([name, f"float{bits}", *(f"{x:.0e}".replace("nan", "NaN") for x in errors)])
    header = ["Library", "Precision", "Log-likelihood", "Filtered variances", "Smoothed variances"]
    print(text := report.table(header, rows))
    report.replace_section("numerics.md", "accuracy", f"With JAX {jax.__version__}:\n\n{text}")


if __name__ == "__main__":
    main()
