"""A network that reads a sensor's quality signal and emits its noise variance at each step.

It is trained end to end through the filter, on the likelihood alone: no variance is labelled.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import optax

import kfjax as kf


def tracker(variances):
    """A random walk seen through noise with these variances, shape (T,)."""
    return kf.StateSpaceModel(
        transition=1.0,
        process_cov=0.05,
        observation=1.0,
        observation_cov=kf.PerStep(variances),
        initial=kf.Gaussian(0.0, 1.0),
    )


def true_variance(quality):
    return jnp.exp(2 * quality)


def variance(network, quality):
    return jnp.exp(jax.vmap(network)(quality))


def train(series=32, length=100, steps=150):
    keys = jax.random.split(jax.random.key(0), 3)
    quality = jax.random.uniform(keys[0], (series, length), minval=-1)
    truth = tracker(true_variance(quality)[..., None, None])
    y = kf.simulate(truth, keys[1], length).observation
    network = eqx.nn.MLP("scalar", "scalar", 8, 1, activation=jnp.tanh, key=keys[2])
    optimizer = optax.adam(3e-2)

    def loss(network):
        def one(quality, y):
            return kf.log_likelihood(tracker(variance(network, quality)), y)

        return -jax.vmap(one)(quality, y).mean() / length

    @eqx.filter_jit
    def step(network, state):
        updates, state = optimizer.update(eqx.filter_grad(loss)(network), state)
        return eqx.apply_updates(network, updates), state

    state = optimizer.init(eqx.filter(network, eqx.is_array))
    for _ in range(steps):
        network, state = step(network, state)
    return network


if __name__ == "__main__":
    grid = jnp.linspace(-0.8, 0.8, 5)
    print("true variance   ", true_variance(grid).round(2))
    print("learned variance", variance(train(), grid).round(2))
