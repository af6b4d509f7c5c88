"""Nonlinear filters beside dynamax, and fits of counts beside Gaussian ones.

    python -m benchmarks.approximations [radar] [counts] [accuracy]

Times are the best of five, in float64, without compiling. The exit code is 1 if a
floor is missed.
"""

import functools
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import kfjax as kf
from kfjax.components import Level, Noise, Poisson, StudentT
from tests.grid import on_grid

TRACKS, SERIES, STEPS = 1024, 1000, 200
LEAST_SPEEDUP, MOST_SLOWDOWN = 4, 15


def timed(function):
    found, times = jax.block_until_ready(function()), []
    for _ in range(5):
        began = time.perf_counter()
        jax.block_until_ready(function())
        times.append(time.perf_counter() - began)
    return min(times), found


MOTION = np.kron([[1.0, 1.0], [0.0, 1.0]], np.eye(2))
SHOCKS, NOISE = 1e-3 * np.kron([[1 / 3, 0.5], [0.5, 1]], np.eye(2)), np.diag([1.0, 1e-4])
START = np.array([300.0, 50.0, 1.0, 0.5]), np.diag([25, 25, 0.1, 0.1])


def move(x, *_):
    return jnp.asarray(MOTION) @ x


def see(x, *_):
    return jnp.array([jnp.hypot(x[0], x[1]), jnp.arctan2(x[1], x[0])])


def radar_model(**options):
    return kf.NonlinearModel(
        transition=move,
        process_cov=SHOCKS,
        observation=see,
        observation_cov=kf.Diagonal(np.diag(NOISE)),
        initial=kf.Gaussian(*START),
        **options,
    )


def radar():
    from dynamax import nonlinear_gaussian_ssm as peer

    y = kf.simulate(radar_model(), jax.random.key(0), STEPS, draws=TRACKS).observation
    given = peer.ParamsNLGSSM(*map(jnp.asarray, START), move, SHOCKS, see, NOISE)
    settings = peer.UKFHyperParams(1.0, 2.0, 0.0)
    rows = {
        kf.Extended(): lambda y: peer.extended_kalman_filter(given, y),
        kf.Unscented(): lambda y: peer.unscented_kalman_filter(given, y, settings),
    }
    for approximation, theirs in rows.items():
        own, mapped = radar_model(approximation=approximation), jax.jit(jax.vmap(theirs))
        ours, found = timed(functools.partial(kf.filter, own, y))
        others, expected = timed(functools.partial(mapped, y))
        gap = np.abs(found.filtered.mean - expected.filtered_means).max()
        print(
            f"{type(approximation).__name__}: {ours:.3f} s, dynamax {others:.3f} s, "
            f"{others / ours:.1f}x; the means differ by {gap:.0e}"
        )
        value = jax.jit(jax.vmap(lambda y, theirs=theirs: theirs(y).marginal_loglik))
        times = [
            timed(functools.partial(f, y))[0]
            for f in (functools.partial(kf.log_likelihood, own), value)
        ]
        print(f"  its log-likelihood alone: {times[0]:.3f} s, {times[1] / times[0]:.1f}x")
        yield others >= LEAST_SPEEDUP * ours and gap < 0.01


def counts():
    rng = np.random.default_rng(0)
    y = rng.poisson(np.exp(2 + 0.05 * rng.normal(size=(SERIES, STEPS, 1)).cumsum(1))).astype(float)
    (gaussian, _), (poisson, fit) = (
        timed(functools.partial(kf.fit, Level() + noise, y, progress=False))
        for noise in (Noise(), Poisson())
    )
    print(
        f"Poisson fits: {poisson:.3f} s, Gaussian {gaussian:.3f} s, {poisson / gaussian:.1f} times "
        f"as long; {fit.converged.sum()} converged, in a mean of {fit.steps.mean():.1f} steps"
    )
    yield poisson <= MOST_SLOWDOWN * gaussian


def accuracy():
    """Local levels of 100 steps, whose steps have the variance 0.01, and known parameters."""
    for noise, mean, density in (
        *((Poisson(), mean, lambda y, s: stats.poisson.pmf(y, np.exp(s))) for mean in (0.3, 3, 30)),
        (StudentT(0.1), 1, lambda y, s: stats.t.pdf(y, 4, s, 0.05**0.5)),
    ):
        model, start = Level(0.01) + noise, kf.Gaussian(np.log(mean), 0.0)
        y = kf.simulate(model, jax.random.key(0), 101, draws=1000, initial=start).observation
        past = y[:, :-1]
        lower, upper = kf.forecast(model, past, 1).observation.interval(0.9)
        exact = [on_grid(np.ravel(x), 0.01, density, -12, 8, 0.02)[0] for x in past[:50]]
        error = np.median(np.abs(kf.log_likelihood(model, past[:50]) - np.array(exact)))
        covered = np.mean((lower <= y[:, -1:]) & (y[:, -1:] <= upper))
        print(
            f"{model.parts[1].name} from {mean}: median error {error:.3f}, 90% covers {covered:.1%}"
        )
        yield covered > 0.87 and error < 0.5


def main():
    jax.config.update("jax_enable_x64", True)
    chosen = [x for x in (radar, counts, accuracy) if x.__name__ in sys.argv] or (
        radar,
        counts,
        accuracy,
    )
    verdicts = [is_met for rows in chosen for is_met in rows()]
    return 0 if all(verdicts) else 1


if __name__ == "__main__":
    sys.exit(main())
