"""A network that says how far to trust each position fix, trained through the smoother.

It reads a fix's features and emits that step's noise covariance and bias. The loss is the error
of the smoothed track. With dynamax installed, the same training step is timed on both libraries.
"""

import importlib.util
import time

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax

import kfjax as kf

# Position and velocity in the plane.
TRANSITION = np.kron([[1.0, 1.0], [0.0, 0.9]], np.eye(2))
PROCESS_COV = np.diag([0.01, 0.01, 0.02, 0.02])
OBSERVATION = np.eye(2, 4)
OPTIMIZER = optax.adam(3e-2)


def tracker(covs, biases):
    return kf.StateSpaceModel(
        transition=TRANSITION,
        process_cov=PROCESS_COV,
        observation=OBSERVATION,
        observation_cov=kf.PerStep(covs),
        observation_offset=kf.PerStep(biases),
        initial=kf.Gaussian(np.zeros(4), np.eye(4)),
    )


def by_kfjax(covs, biases, y):
    return kf.smooth(tracker(covs, biases), y).smoothed.mean


def by_dynamax(covs, biases, y):
    from dynamax.linear_gaussian_ssm.inference import lgssm_smoother, make_lgssm_params

    terms = map(jnp.asarray, (np.zeros(4), np.eye(4), TRANSITION, PROCESS_COV, OBSERVATION))
    return lgssm_smoother(make_lgssm_params(*terms, covs, emissions_bias=biases), y).smoothed_means


def emitted(network, features):
    """Each step's noise covariance and bias, from features of shape (T, 2)."""
    log_variances, biases = jnp.split(jax.vmap(network)(features), 2, axis=1)
    return jax.vmap(jnp.diag)(jnp.exp(log_variances)), biases


def true_sensor(features):
    return jnp.stack([2 * features[0], -2 * features[0], features[1], 0.5 * features[1]])


def make_data(series, length):
    keys = jax.random.split(jax.random.key(0))
    features = jax.random.uniform(keys[0], (series, length, 2), minval=-1)
    truth = tracker(*jax.vmap(lambda x: emitted(true_sensor, x))(features))
    drawn = kf.simulate(truth, keys[1], length)
    return features, drawn.observation, drawn.state[..., :2]


def loss(network, data, smooth=by_kfjax):
    def squared_error(features, y, positions):
        return ((smooth(*emitted(network, features), y)[:, :2] - positions) ** 2).mean()

    return jax.vmap(squared_error)(*data).mean()


@eqx.filter_jit
def step(network, state, data, smooth=by_kfjax):
    value, gradient = eqx.filter_value_and_grad(loss)(network, data, smooth)
    updates, state = OPTIMIZER.update(gradient, state)
    return eqx.apply_updates(network, updates), state, value


def untrained():
    network = eqx.nn.MLP(2, 4, 8, 1, key=jax.random.key(1))
    return network, OPTIMIZER.init(eqx.filter(network, eqx.is_array))


def train(data, steps=150):
    """The loss before each step."""
    (network, state), losses = untrained(), []
    for _ in range(steps):
        network, state, value = step(network, state, data)
        losses.append(float(value))
    return losses


def milliseconds_a_step(data, smooth):
    arguments, times = (*untrained(), data, smooth), []
    for _ in range(6):  # the first compiles
        began = time.perf_counter()
        value = jax.block_until_ready(step(*arguments))[2]
        times.append(time.perf_counter() - began)
    return 1e3 * min(times), float(value)


if __name__ == "__main__":
    data = make_data(series=256, length=200)
    losses = train(data)
    print(f"squared error: {losses[0]:.3f} untrained, {losses[-1]:.3f} trained, ", end="")
    print(f"{loss(true_sensor, data):.3f} with the true sensor")
    for smooth in [by_kfjax, by_dynamax][: 2 if importlib.util.find_spec("dynamax") else 1]:
        took, value = milliseconds_a_step(data, smooth)
        print(f"{smooth.__name__}: {took:.0f} ms a training step, first loss {value:.5f}")
