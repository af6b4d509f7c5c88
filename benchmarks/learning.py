"""Learning and embedding: `python -m benchmarks.learning [em] [sampler] [posterior] [processes]`.

Each side of a row runs in a fresh process, in float64 but for the posterior draws. The exit code is
1 if a floor is missed, or two answers disagree.
"""

import functools
import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import kfjax as kf
from benchmarks import jobs, report
from benchmarks.measure import ROOT, seconds, steady_seconds, unpack
from benchmarks.whole_jobs import RELEASE
from kfjax import components as parts


def em_steps():
    """Twenty, from random loadings."""
    y, free, eye = jobs.trial_data(), kf.Free, np.eye(jobs.TRIAL_STATES)
    model = kf.StateSpaceModel(
        transition=free(0.9 * eye),
        process_cov=free(eye),
        observation=free(np.random.default_rng(1).normal(size=(80, len(eye)))),
        observation_cov=kf.Diagonal(free(np.ones(80))),
        observation_offset=free(np.zeros(80)),
        initial=kf.Gaussian(free(0 * eye[0]), free(eye)),
    )
    return lambda: kf.fit(model, y, pool=True, method=kf.EM(), max_steps=20, tol=0).log_likelihood


def sampler_gradient():
    """What NUTS asks for, for two chains: 50 series of 96 months, each with three variances."""
    y = jobs.seasonal_series(0)[:50, :96, None]

    def density(logs):
        level, season, noise = jnp.exp(logs)
        model = parts.Level(level) + parts.Seasonal(12, season) + parts.Noise(noise)
        return kf.log_likelihood(model, y).sum()

    slopes = jax.jit(jax.vmap(jax.grad(density)))
    logs = jnp.asarray(np.random.default_rng(0).normal(-1, 1, (2, 3, 50)))
    return lambda: slopes(logs)


def posterior(draws):
    jax.config.update("jax_enable_x64", False)
    return draws(jobs.per_step_terms())


def by_kfjax(times, y, variance, lengthscale, noise):
    model = parts.Matern(times, 2.5, variance, lengthscale) + parts.Noise(noise)
    return kf.log_likelihood(model, y)


def by_tinygp(times, y, variance, lengthscale, noise):
    import tinygp

    kernel = tinygp.kernels.quasisep.Matern52(lengthscale, jnp.sqrt(variance))
    return tinygp.GaussianProcess(kernel, times, diag=noise, assume_sorted=True).log_probability(y)


def by_smolgp(times, y, variance, lengthscale, noise):
    import smolgp

    kernel = smolgp.kernels.Matern52(lengthscale, jnp.sqrt(variance))
    return smolgp.GaussianProcess(kernel, times, noise=noise).log_probability(y)


def processes(density, series, steps):
    """The gradient of a Matern-5/2 likelihood in its three parameters."""
    rng = np.random.default_rng(0)
    times = rng.exponential(size=(series, steps)).cumsum(1)
    y = np.sin(times / 5) + 0.3 * rng.normal(size=times.shape)
    given = [times, y, *rng.uniform(0.5, 2, (3, series)) * [[1], [10], [0.1]]]
    slopes = jax.grad(density, (2, 3, 4))
    if series == 1:
        return functools.partial(jax.jit(slopes), *(jnp.asarray(x[0]) for x in given))
    return functools.partial(jax.jit(jax.vmap(slopes)), *map(jnp.asarray, given))


class Row(NamedTuple):
    title: str
    ours: Callable
    peer: str
    theirs: Callable | None = None  # None for the same work on the last release
    floor: float | None = None
    agreement: float = 1e-6


def _process_rows(title, *sizes):
    ours = functools.partial(processes, by_kfjax, *sizes)
    peers = {"tinygp": by_tinygp, "smolgp": by_smolgp}
    return [Row(title, ours, k, functools.partial(processes, f, *sizes)) for k, f in peers.items()]


ROWS = {
    "em": [
        Row("20 EM steps: 100 trials, 80 outputs, 10 states", em_steps, "last release", floor=8)
    ],
    "sampler": [
        Row(
            "A gradient for NUTS: 2 chains, 50 seasonal series",
            sampler_gradient,
            "last release",
            floor=4,
        )
    ],
    "posterior": [
        Row(
            "20 gradients of posterior draws, float32",
            functools.partial(posterior, jobs.posterior_draws),
            "dynamax",
            functools.partial(posterior, jobs.posterior_draws_in_dynamax),
            floor=7,
            agreement=0.02,  # the draws differ
        )
    ],
    "processes": [
        *_process_rows("Matern gradient, one series of 100,000", 1, 100_000),
        *_process_rows("Matern gradient, 256 series of 500", 256, 500),
    ],
}


def _measure_here(name, index, side):
    jax.config.update("jax_enable_x64", True)
    work = getattr(ROWS[name][int(index)], side)()
    first, found = seconds(lambda: jax.block_until_ready(work()))
    answer = sum(float(np.abs(x).sum()) for x in jax.tree.leaves(found))
    return first, steady_seconds(lambda: jax.block_until_ready(work())), answer


def measure(checkout, *arguments):
    """The first time, the best later one, and the answer."""
    path = os.pathsep.join(map(str, (checkout, ROOT)))
    environment = os.environ | {"PYTHONPATH": path, "JAX_ENABLE_COMPILATION_CACHE": "0"}
    command = [sys.executable, "-m", "benchmarks.learning", "--side", *map(str, arguments)]
    output = subprocess.check_output(command, cwd=checkout, env=environment, text=True)
    return json.loads(output.splitlines()[-1])


def main():
    if sys.argv[1:2] == ["--side"]:
        return print(json.dumps(_measure_here(*sys.argv[2:])))
    cells, is_met = [], True
    with tempfile.TemporaryDirectory() as release:
        unpack(RELEASE, release)
        for name in sys.argv[1:] or ROWS:
            for index, row in enumerate(ROWS[name]):
                ours = measure(ROOT, name, index, "ours")
                where, side = (ROOT, "theirs") if row.theirs else (release, "ours")
                theirs = measure(where, name, index, side)
                ratio, agrees = theirs[1] / ours[1], abs(ours[2] / theirs[2] - 1) < row.agreement
                is_met &= agrees and ratio >= (row.floor or 0)
                times = [f"{first:.1f}; {1e3 * later:,.1f}" for first, later, _ in (ours, theirs)]
                speed = f"{ratio:.1f}x" if agrees else "disagrees"
                floor = f"{row.floor}x" if row.floor else "-"
                cells.append([row.title, times[0], f"{row.peer} {times[1]}", speed, floor])
                print(*cells[-1], sep=" | ", flush=True)
    header = ["Work", "kfjax: first, s; later, ms", "Peer", "Speed, later", "Floor"]
    if not sys.argv[1:]:
        report.replace_section("speed.md", "learning", report.table(header, cells))
    return not is_met


if __name__ == "__main__":
    sys.exit(main())
