"""Run by test_embedding.py, since the number of devices is fixed when JAX starts."""

import jax
import numpy as np
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec

import kfjax as kf
from kfjax.components import ARIMA, Level, Noise

jax.config.update("jax_num_cpu_devices", 2)
jax.config.update("jax_enable_x64", True)
Y = np.random.default_rng(0).normal(size=(8, 12, 1))
W, SPLIT, WHOLE = np.linspace(1, 2, 8), PartitionSpec("d"), PartitionSpec()


def losses(q, w, y):
    model = Level(q) + ARIMA((1, 0, 0), ar=q[None] / 2, variance=1.0) + Noise(1.0)
    smoothed = kf.smooth(model, y).smoothed.mean
    return w * (kf.log_likelihood(model, y) + (smoothed**2).sum((1, 2)))


def check(function, *arguments):
    found = jax.jit(jax.value_and_grad(lambda *x: function(*x).sum()))(np.float64(0.5), *arguments)
    np.testing.assert_allclose(found, EXPECTED, rtol=1e-10)
    checked.append(found)


checked = []
EXPECTED = jax.jit(jax.value_and_grad(lambda q: losses(q, W, Y).sum()))(np.float64(0.5))
mesh = Mesh(np.array(jax.devices()), "d")
w, y = jax.device_put((W, Y), NamedSharding(mesh, SPLIT))
check(losses, w, Y)
check(losses, w, y)
check(jax.shard_map(losses, mesh=mesh, in_specs=(WHOLE, SPLIT, SPLIT), out_specs=SPLIT), w, y)


def fitted(y):
    """Terms that differ among the devices, beside constants that do not."""
    model = ARIMA((1, 0, 0), ar=y[:, 0] / 9, variance=1.0) + Level(0.1) + Noise()
    return kf.fit(model, y).log_likelihood


found = jax.jit(jax.shard_map(fitted, mesh=mesh, in_specs=SPLIT, out_specs=SPLIT))(y)

typed = Mesh(np.array(jax.devices()), "d", axis_types=(AxisType.Explicit,))
w, y = jax.device_put((W, Y), NamedSharding(typed, SPLIT))
check(losses, w, y)
np.testing.assert_allclose([found, jax.jit(fitted)(y)], 2 * [fitted(Y)], rtol=1e-9)
with jax.set_mesh(typed):
    check(losses, w, y)
print(len(checked))
