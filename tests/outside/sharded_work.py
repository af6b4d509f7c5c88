"""Runs in a process with two CPU devices: `sharded_work.py OUT [PORT RANK]`."""

import sys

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


def across_processes(wrap, y):
    """The fits that sum over processes, and one that does not."""
    free, fit = level(kf.Free(1.0), kf.Free(1.0)), wrap(kf.fit)
    return {
        "each": fit(free, y),
        "em": fit(free, y, method=kf.EM(), pool=True, max_steps=5, tol=0, history=True),
        "partly": fit(level(kf.Free(1.0, shared=True), kf.Free(1.0)), y),
    }


def within_a_process(wrap, y):
    """Two batch axes, one of them from the model alone; and inputs that all series share."""
    model = level(np.reshape([1.0, 2.0, 3.0], (3, 1, 1, 1)), 1.0, control=1.0)
    return {
        "pooled": wrap(kf.fit)(level(kf.Free(1.0), kf.Free(1.0)), y, pool=True),
        "forecast": vars(wrap(kf.forecast)(model, y, 2, inputs=np.arange(32.0))),
    }


def programs(y):
    """The optimised programs of a fit of each series and of a pooled fit."""
    from kfjax import _sharding

    texts = {}
    for name, pool in (("_apart", False), ("_together", True)):
        compiled = getattr(_sharding, name)

        def spy(*call, name=name, compiled=compiled):
            texts[name] = compiled.lower(*call).lowered.compile().as_text()
            raise StopIteration

        setattr(_sharding, name, spy)
        try:
            kf.sharded(kf.fit)(
                level(kf.Free(1.0), kf.Free(1.0)), y, **({"pool": True} if pool else {})
            )
        except StopIteration:
            setattr(_sharding, name, compiled)
    return texts


if __name__ == "__main__":
    jax.config.update("jax_num_cpu_devices", 2)
    jax.config.update("jax_enable_x64", True)
    out, *cluster = sys.argv[1:]
    if cluster:
        address, rank = f"127.0.0.1:{cluster[0]}", int(cluster[1])
        jax.distributed.initialize(address, 2, rank, coordinator_bind_address=address)
        own = data()[SHARES[rank], : 24 if rank else 30]
        found = across_processes(kf.sharded, own)
        try:
            kf.sharded(kf.fit)(level(kf.Free(1.0), 1.0 + rank), own, pool=True)
        except ValueError as error:
            found["mismatch"] = str(error)
    else:
        mesh = jax.make_mesh((1, 2), ("a", "b"))
        found = within_a_process(lambda verb: kf.sharded(verb, mesh), data()) | programs(data())
        split = jax.device_put(data()[:6], jax.NamedSharding(mesh, jax.P("b")))
        try:
            kf.smooth(level(1.0, 1.0), split)
        except ValueError as error:
            found["plain"] = str(error)
    kf.save(out, found)
