"""Against dense answers and closed forms. test_embedding.py runs the checks that it names."""

import sys

import jax
import jax.numpy as jnp
import numpy as np
import oracle
from oracle import close

import kfjax as kf
from kfjax.components import Level, Poisson

jax.config.update("jax_num_cpu_devices", 2)
jax.config.update("jax_enable_x64", True)
Y = np.random.default_rng(0).poisson(4, (2, 5, 1)).astype(float)
Y[1, 2] = np.nan
SEEN, X = ~np.isnan(Y), np.array([0.5, 1.5])


def sharded(function):
    """Of parameters that the devices share, and of each one's own series."""
    mesh = jax.sharding.Mesh(np.array(jax.devices()), "d")
    return jax.shard_map(function, mesh=mesh, in_specs=(jax.P(), jax.P("d")), out_specs=jax.P("d"))


def level(q, r):
    return kf.StateSpaceModel(
        transition=1.0, process_cov=q, observation=1.0, observation_cov=r, initial=kf.Diffuse()
    )


def dense(x, y, xp=np):
    one = np.ones((1, 1, 1))
    case = {"A": one, "Q": x[0] * one, "C": one, "R": x[1] * one, "y": y}
    return oracle.posterior(case | {"mean": np.zeros(1), "cov": one[0]}, diffuse=1, xp=xp)


def split_arrays():
    """Outside `shard_map`, with the series split over a mesh of each type."""

    def total(r, weights, y):
        return (weights * kf.log_likelihood(level(X[0], r), y)).sum()

    def exact(r):
        return X @ [dense([X[0], r], y).log_likelihood for y in Y]

    slope = (8 * (exact(1.001) - exact(0.999)) - (exact(1.002) - exact(0.998))) / 0.012
    for kind in (jax.sharding.AxisType.Auto, jax.sharding.AxisType.Explicit):
        mesh = jax.sharding.Mesh(np.array(jax.devices()), "d", axis_types=(kind,))
        split = jax.device_put((X, Y), jax.NamedSharding(mesh, jax.P("d")))
        close(jax.jit(jax.value_and_grad(total))(1.0, *split), [exact(1.0), slope])


def hessian():
    values = sharded(lambda x, y: kf.log_likelihood(level(*x), y))
    exact = jax.hessian(lambda x: sum(dense(x, y, jnp).log_likelihood for y in Y))
    close(jax.jit(jax.hessian(lambda x: values(x, Y).sum()))(X), jax.jit(exact)(X))


def em():
    def step(x, y):
        return kf.fit(level(*map(kf.Free, x)), y, method=kf.EM(), max_steps=1, tol=0).params

    found, steps = jax.jit(sharded(step))(X, Y), np.diff(np.eye(5), axis=0)
    for i, y in enumerate(Y):
        law = dense(X, y)
        shocks = (steps @ law.mean[:, 0]) ** 2 + np.diag(steps @ law.joint_cov @ steps.T)
        close(found["process_cov"][i], shocks.mean())
        close(found["observation_cov"][i], np.nanmean((y - law.mean) ** 2 + law.cov[:, 0]))


def fit():
    """With no noise in a row, the level's variance is that of the changes over a shared c^2."""

    def estimates(c, y):
        terms = {"transition": 1.0, "observation": c, "observation_cov": 0.0}
        model = kf.StateSpaceModel(**terms, process_cov=kf.Free(1.0), initial=kf.Diffuse())
        return kf.fit(model, y, tol=1e-12).params["process_cov"]

    y = np.nan_to_num(Y)
    total = jax.value_and_grad(lambda c, y: sharded(estimates)(c, y).sum(), (0, 1))
    exact = jax.value_and_grad(lambda c, y: (jnp.diff(y, axis=1) ** 2).sum() / 4 / c**2, (0, 1))
    jax.tree.map(lambda a, b: close(a, b, 1e-5), *(jax.jit(f)(X[1], y) for f in (total, exact)))


def nonlinear():
    """The function closes over a shared number, and takes each device's own in its params."""

    def move(state, shared, own):
        return jnp.where(state > 1, own * jnp.sin(state), 0.5) + shared * state

    def value(x, y):
        model = kf.NonlinearModel(
            transition=lambda state, u, own: move(state, x[0], own),
            process_cov=x[1],
            observation=1.0,
            observation_cov=1.0,
            initial=kf.Gaussian(0.0, 1.0),
            params=x[1] * y[0, 0, 0],
        )
        return kf.log_likelihood(model, y)

    def by_hand(x, y):
        mean, variance, total = 0.0, 1.0, 0.0
        for reading in y:
            if not np.isnan(reading):
                total += jax.scipy.stats.norm.logpdf(reading, mean, (variance + 1) ** 0.5)
                variance = variance / (variance + 1)
                mean += variance * (reading - mean)
            mean, slope = jax.value_and_grad(move)(mean, x[0], x[1] * y[0])
            variance = slope**2 * variance + x[1]
        return total

    found = jax.jit(jax.value_and_grad(lambda x: sharded(value)(x, Y).sum()))(X)
    exact = jax.value_and_grad(lambda x: sum(by_hand(x, y) for y in Y[..., 0]))
    jax.tree.map(close, found, jax.jit(exact)(X))


def counts():
    """A constant rate's log has the mode log(mean), and the variance 1 / sum."""

    def ahead(exposure, y):
        return kf.forecast(Level(0.0) + Poisson(exposure), y, 1).observation.mean[:, 0, 0]

    total = np.nansum(Y, (1, 2))
    close(jax.jit(sharded(ahead))(X[1], Y), total / SEEN.sum((1, 2)) * np.exp(0.5 / total))


CHECKS = {check.__name__: check for check in (split_arrays, hessian, em, fit, nonlinear, counts)}
for name in sys.argv[1:]:
    CHECKS[name]()
    print(name)
