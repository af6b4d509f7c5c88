"""The benchmark's jobs and their data, which depend only on the seed."""

import dataclasses
from types import SimpleNamespace

import numpy as np


@dataclasses.dataclass(frozen=True)
class Workload:
    title: str
    task: str  # likelihood, gradient, filtered_loss, smoothed_loss, smoother, em or fit
    states: int
    outputs: int
    series: int
    floor: float | None = None  # the least ratio to the fastest peer that we accept
    goal: float | None = None
    steps: int = 200
    form: str = "auto"
    shared: bool = False
    diagonal: bool = False
    gaps: float = 0.0
    dtype: str = "float64"
    vmapped: bool = False  # also time kfjax under the caller's jit(vmap(...))
    peers_from: str | None = None  # a workload that is the same job for the peers

    @property
    def is_gradient(self):
        return self.task in ("gradient", "filtered_loss", "smoothed_loss")


FOUR = {"states": 4, "outputs": 2, "series": 1024, "vmapped": True}
FOUR32 = FOUR | {"dtype": "float32"}
LONG = {"states": 4, "outputs": 2, "series": 1, "steps": 100_000}
WORKLOADS = {
    "scalar": Workload(
        "log-likelihood, n = 1, m = 1, 4,096 series", "likelihood", 1, 1, 4096, 15, 60
    ),
    "likelihood": Workload(
        "log-likelihood, n = 4, m = 2, 1,024 series", "likelihood", floor=8, goal=30, **FOUR
    ),
    "gradient": Workload("the same, with its gradient", "gradient", floor=6, goal=20, **FOUR),
    "filtered_loss": Workload(
        "the same, gradient of a loss on filtered means", "filtered_loss", floor=6, goal=20, **FOUR
    ),
    "smoothed_loss": Workload(
        "the same, gradient of a loss on smoothed means", "smoothed_loss", floor=5, goal=15, **FOUR
    ),
    "filtered_loss32": Workload("that on filtered means, float32", "filtered_loss", **FOUR32),
    "smoothed_loss32": Workload("that on smoothed means, float32", "smoothed_loss", **FOUR32),
    "smoother": Workload("n = 4 again, smoother", "smoother", floor=7, goal=15, **FOUR),
    "em": Workload("the same, one EM step", "em", floor=4, goal=15, **FOUR),
    "sqrt": Workload(
        "the same, square-root form",
        "likelihood",
        floor=3,
        goal=10,
        form="sqrt",
        peers_from="likelihood",
        **FOUR,
    ),
    "shared": Workload(
        "the same, one shared model", "likelihood", floor=6, goal=20, shared=True, **FOUR
    ),
    "fit": Workload("whole fit of 4,096 local levels", "fit", 1, 1, 4096, 25, 100),
    "long": Workload("one series, T = 100,000, n = 4", "likelihood", floor=4, goal=20, **LONG),
    "long_gaps": Workload("the same, 10% gaps", "likelihood", floor=1, goal=3, gaps=0.1, **LONG),
    "wide": Workload(
        "n = 8, m = 64, diagonal R, 32 series", "likelihood", 8, 64, 32, 1.5, 5, diagonal=True
    ),
    "dense": Workload("dense n = 32, m = 16, 16 series", "likelihood", 32, 16, 16, 1, 2),
}
QUICK = ("likelihood", "gradient")


def _cov(rng, count, size):
    factor = rng.normal(size=(count, size, size))
    return factor @ factor.swapaxes(1, 2) / size + 0.1 * np.eye(size)


def local_levels(series, steps, seed=0):
    """Random walks plus noise, the walk's variance spread over four orders of magnitude."""
    rng = np.random.default_rng(seed)
    y = rng.normal(size=(series, steps))
    y *= np.exp(rng.normal(-1, 1, (series, 1)))
    np.cumsum(y, 1, out=y)
    for block in np.array_split(y, 1 + series // 10_000):
        block += rng.normal(size=block.shape)
    return y[..., None]


def make_data(work, seed=0):
    """Dense stable models (one, if shared) and data drawn from them."""
    if work.task == "fit":
        return SimpleNamespace(y=local_levels(work.series, work.steps, seed))
    rng = np.random.default_rng(seed)
    n, m, count = work.states, work.outputs, 1 if work.shared else work.series
    a = 0.9 * np.linalg.qr(rng.normal(size=(count, n, n)))[0]
    c, q, r = rng.normal(size=(count, m, n)), _cov(rng, count, n), _cov(rng, count, m)
    r = r * np.eye(m) if work.diagonal else r
    mean, cov = rng.normal(size=(count, n)), _cov(rng, count, n)

    def draws(cov, steps):
        return np.linalg.cholesky(cov) @ rng.normal(size=(steps, work.series, cov.shape[-1], 1))

    x = draws(q, work.steps)
    x[0] = mean[..., None] + draws(cov, 1)[0]
    for t in range(1, work.steps):
        x[t] += a @ x[t - 1]
    y = np.ascontiguousarray((c @ x + draws(r, work.steps))[..., 0].swapaxes(0, 1))
    y[rng.random(y.shape) < work.gaps] = np.nan
    arrays = {"a": a, "q": q, "c": c, "r": r, "mean": mean, "cov": cov, "y": y}
    return SimpleNamespace(**{name: x.astype(work.dtype) for name, x in arrays.items()})
