"""Runs in a process with two CPU devices: `sharded_work.py OUT FIT [PORT RANK]`."""

import sys
from unittest import mock

import jax
import numpy as np

import kfjax as kf

SHARES = [slice(0, 5), slice(5, 7)]


def data():
    rng = np.random.default_rng(0)
    y = rng.normal(size=(7, 30, 1)).cumsum(1) + rng.normal(size=(7, 30, 1)) * 2
    y[rng.random(y.shape) < 0.1] = np.nan
    y[5:, 24:] = y[2] = np.nan
    return y


def level(process_cov, observation_cov, **terms):
    terms = {"transition": 1.0, "observation": 1.0, "initial": kf.Gaussian(0.0, 9.0)} | terms
    return kf.StateSpaceModel(process_cov=process_cov, observation_cov=observation_cov, **terms)


def fitted(fit, name, y):
    """All but "each" sum over the devices."""
    options = {
        "pooled": {"pool": True},
        "em": {"method": kf.EM(), "pool": True, "max_steps": 5, "tol": 0, "history": True},
    }
    model = level(kf.Free(1.0, shared=name == "partly shared"), kf.Free(1.0))
    return fit(model, y, **options.get(name, {}))


def ahead(forecast, y):
    """Two batch axes, one of them from the model alone; and inputs that all series share."""
    model = level(np.reshape([1.0, 2.0, 3.0], (3, 1, 1, 1)), 1.0, control=1.0)
    return vars(forecast(model, y, 2, inputs=np.arange(32.0)))


def fit_and_program(name, y, mesh=None):
    """A sharded fit, and the text of the optimised program that it ran."""
    from kfjax import _sharding

    route, texts = "_apart" if name == "each" else "_together", []
    compiled = getattr(_sharding, route)

    def spy(*call):
        program = compiled.lower(*call).compile()
        texts.append(program.compiled.as_text())
        return program(*call)

    with mock.patch.object(_sharding, route, spy):
        return {"fit": fitted(kf.sharded(kf.fit, mesh), name, y), "program": texts[0]}


if __name__ == "__main__":
    jax.config.update("jax_num_cpu_devices", 2)
    jax.config.update("jax_enable_x64", True)
    out, name, *cluster = sys.argv[1:]
    if cluster:
        address, rank = f"127.0.0.1:{cluster[0]}", int(cluster[1])
        jax.distributed.initialize(address, 2, rank, coordinator_bind_address=address)
        own = data()[SHARES[rank], : 24 if rank else 30]
        found = fit_and_program(name, own)
        try:
            kf.sharded(kf.fit)(level(kf.Free(1.0), 1.0 + rank), own, pool=True)
        except ValueError as error:
            found["mismatch"] = str(error)
    else:
        mesh = jax.make_mesh((1, 2), ("a", "b"))
        found = fit_and_program(name, data(), mesh)
        found["forecast"] = ahead(kf.sharded(kf.forecast, mesh), data())
        split = jax.device_put(data()[:6], jax.NamedSharding(mesh, jax.P("b")))
        try:
            kf.smooth(level(1.0, 1.0), split)
        except ValueError as error:
            found["plain"] = str(error)
    kf.save(out, found)
