"""One model for many series, learned from random minibatches with your own optax loop."""

import equinox as eqx
import jax
import jax.numpy as jnp
import optax

import kfjax as kf


class NoisyAR1(eqx.Module):
    """Unconstrained parameters that build a valid model; every verb accepts such a module."""

    raw_coefficient: jax.Array
    log_variances: jax.Array

    def build(self):
        process, noise = jnp.exp(self.log_variances)
        return kf.StateSpaceModel(
            transition=jnp.tanh(self.raw_coefficient),
            process_cov=process,
            observation=1.0,
            observation_cov=noise,
            initial=kf.Stationary(),
        )


def train(series=2000, length=50, batch=32, steps=600):
    truth = NoisyAR1(jnp.arctanh(0.8), jnp.log(jnp.array([1.0, 0.5])))
    y = kf.simulate(truth, jax.random.key(0), length, draws=series).observation
    optimizer = optax.adam(optax.cosine_decay_schedule(5e-2, steps))

    def step(carry, key):
        module, state = carry
        minibatch = y[jax.random.randint(key, (batch,), 0, series)]
        gradient = jax.grad(lambda m: -kf.log_likelihood(m, minibatch).mean() / length)(module)
        updates, state = optimizer.update(gradient, state)
        return (optax.apply_updates(module, updates), state), None

    module = NoisyAR1(jnp.zeros(()), jnp.zeros(2))
    keys = jax.random.split(jax.random.key(1), steps)
    (module, _), _ = jax.lax.scan(step, (module, optimizer.init(module)), keys)
    return module.build()


if __name__ == "__main__":
    model = train()
    print(f"coefficient {model.transition:.3f} (true 0.8)")
    print(f"variances {model.process_cov:.3f}, {model.observation_cov:.3f} (true 1, 0.5)")
