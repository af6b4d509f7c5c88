"""What an A100 would launch, from XLA's GPU compiler: `python -m benchmarks.gpu_counts [job ...]`.

It needs no GPU, only the environment that `make test-gpu` sets up. These are counts, not times.
"""

import dataclasses
import functools
import sys

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import topologies

import kfjax as kf
from benchmarks.compiled_outline import Loop, outline
from kfjax.components import (
    ARIMA,
    Level,
    LinearDynamicalSystem,
    Matern,
    Noise,
    Poisson,
    Seasonal,
    Trend,
)

SERIES, STEPS = 10_000, 200
# NVIDIA's published figures for the 80 GB A100.
_DEVICE = {
    "threads_per_block_limit": 1024,
    "threads_per_warp": 32,
    "threads_per_core_limit": 2048,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 163 * 2**10,
    "shared_memory_per_core": 164 * 2**10,
    "core_count": 108,
    "fpus_per_core": 64,
    "clock_rate_ghz": 1.41,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "memory_bandwidth": 2039 * 10**9,
    "l2_cache_size": 40 * 2**20,
    "device_memory_size": 80 * 2**30,
    "registers_per_core_limit": 2**16,
    "registers_per_block_limit": 2**16,
    "cuda_compute_capability": "{major: 8 minor: 0}",
}
# The machine code is never run, so it need not be good.
_QUICKLY = {"xla_backend_optimization_level": 0, "xla_gpu_disable_gpuasm_optimizations": True}


def compiled_for_a100(function, *arguments):
    fields = " ".join(f"{name}: {value}" for name, value in _DEVICE.items())
    target = f'gpu_device_info {{{fields}}} platform_name: "CUDA" dnn_version_info {{major: 9}}'
    (device,) = topologies.get_topology_desc(
        "", "cuda", target_config=target, topology="1x1x1"
    ).devices
    place = jax.sharding.SingleDeviceSharding(device)
    shapes = jax.tree.map(
        lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=place), arguments
    )
    return jax.jit(function).lower(*shapes).compile(_QUICKLY)


def _dense(p, mark):
    r = mark(p["r"]) if p["r"].ndim == 3 else kf.Diagonal(mark(p["r"]))
    start = kf.Gaussian(jnp.zeros(4, p["a"].dtype), jnp.eye(4, dtype=p["a"].dtype))
    return kf.StateSpaceModel(
        transition=mark(p["a"]),
        process_cov=mark(p["q"]),
        observation=mark(p["c"]),
        observation_cov=r,
        initial=start,
    )


def _seasonal(period, p, mark):
    return (
        Trend(mark(p["level"]), mark(p["slope"]))
        + Seasonal(period, mark(p["season"]))
        + Noise(mark(p["noise"]))
    )


def _arima(p, mark):
    return ARIMA((1, 1, 1), ar=mark(p["ar"]), ma=mark(p["ma"]), variance=mark(p["variance"]))


def _radar(approximation, p, mark):
    return kf.NonlinearModel(
        transition=np.kron([[1, 1], [0, 1]], np.eye(2)).astype(p["q"].dtype),
        process_cov=mark(p["q"]),
        observation=lambda x, *_: jnp.stack([jnp.hypot(x[0], x[1]), jnp.arctan2(x[1], x[0])]),
        observation_cov=kf.Diagonal(mark(p["r"])),
        initial=kf.Gaussian(1.0, 1.0),
        approximation=approximation,
    )


def _shared(build):
    """With one model for all the series."""
    return lambda p, mark: build(jax.tree.map(lambda x: x[0], p), mark)


def _counts(p, mark):
    return Level(mark(p["level"])) + Poisson()


def _matern(p, mark):
    process = Matern(p["times"], 2.5, mark(p["variance"]), mark(p["lengthscale"]))
    return process + Noise(mark(p["noise"]))


def _dynamics(p, mark):
    terms = {"transition": mark(p["a"]), "observation": mark(p["c"])}
    return LinearDynamicalSystem(40, 4, observation_cov=mark(p["r"]), **terms)


_DENSE = {"a": (4, 4), "q": (4, 4), "c": (2, 4)}
_VARIANCES = dict.fromkeys(("level", "slope", "season", "noise"), ())
# How to build it, the shapes of one series' parameters, and the outputs.
MODELS = {
    "dense": (_dense, _DENSE | {"r": (2,)}, 2),
    "full_r": (_dense, _DENSE | {"r": (2, 2)}, 2),
    "monthly": (functools.partial(_seasonal, 12), _VARIANCES, 1),
    "quarterly": (functools.partial(_seasonal, 4), _VARIANCES, 1),
    "arima": (_arima, {"ar": (1,), "ma": (1,), "variance": ()}, 1),
    "extended": (_shared(functools.partial(_radar, kf.Extended())), {"q": (4, 4), "r": (2,)}, 2),
    "unscented": (_shared(functools.partial(_radar, kf.Unscented())), {"q": (4, 4), "r": (2,)}, 2),
    "counts": (_counts, {"level": ()}, 1),
    "matern": (_matern, {"times": (STEPS,), "variance": (), "lengthscale": (), "noise": ()}, 1),
    "dynamics": (_shared(_dynamics), {"a": (4, 4), "c": (40, 4), "r": (40,)}, 40),
}
_LOSSES = {
    "gradient": kf.log_likelihood,
    "filter_gradient": lambda model, y: kf.filter(model, y).filtered.mean ** 2,
    "smoother_gradient": lambda model, y: kf.smooth(model, y).smoothed.mean ** 2,
}
_VERBS = {"likelihood": kf.log_likelihood, "filter": kf.filter, "smoother": kf.smooth}
_FITS = {"em_step": {"method": kf.EM(), "max_steps": 1, "tol": 0}, "fit": {}}
JOBS = (*_VERBS, *_LOSSES, *_FITS)


@dataclasses.dataclass
class Counts:
    program: Loop
    temporaries: float  # in GB

    @property
    def time_loops(self):
        """The loops over all but the first steps."""
        return [x for x in self.program.every() if (x.trips or 0) > STEPS / 2]

    @property
    def per_step(self):
        return sum(x.total("launches") for x in self.time_loops)

    @property
    def bytes_per_step(self):
        """For one series."""
        return sum(x.total("moved") for x in self.time_loops) // SERIES

    def __str__(self):
        return (
            f"{self.per_step:4} launches and {self.bytes_per_step:6} bytes a step; in all "
            f"{self.program.total('launches'):6} launches, {self.program.waits()} waits, "
            f"{self.temporaries:.2f} GB of temporaries"
        )


def counts(model, job, dtype):
    build, shapes, outputs = MODELS[model]

    def run(p, y):
        if job in _FITS:
            return kf.fit(build(p, kf.Free), y, **_FITS[job]).params
        if job in _VERBS:
            return _VERBS[job](build(p, lambda x: x), y)
        return jax.value_and_grad(lambda p: _LOSSES[job](build(p, lambda x: x), y).sum())(p)

    p = {name: jax.ShapeDtypeStruct((SERIES, *shape), dtype) for name, shape in shapes.items()}
    with jax.enable_x64(np.dtype(dtype) == np.float64):
        compiled = compiled_for_a100(run, p, jax.ShapeDtypeStruct((SERIES, STEPS, outputs), dtype))
    temporaries = compiled.memory_analysis().temp_size_in_bytes / 1e9
    return Counts(outline(compiled.as_text()), temporaries)


def main():
    """The arguments, if any, choose among the jobs, the models and the precisions."""
    models, jobs, dtypes = (
        [x for x in every if x in sys.argv] or every
        for every in (MODELS, JOBS, ("float64", "float32"))
    )
    for model in models:
        for job in jobs:
            for dtype in dtypes:
                print(f"{model:10}{job:18}{dtype:8}{counts(model, job, dtype)}", flush=True)


if __name__ == "__main__":
    main()
