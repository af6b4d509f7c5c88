"""A Kalman variational autoencoder, in float32: it learns a pendulum from noisy pictures.

An encoder turns each frame into a few readings, each with its own variance. A linear model ties
them through time, and a decoder draws the frames from its states. Given the readings the posterior
is exact, so a draw from it is differentiable, and its divergence from the prior has a closed form:

    KL = E[log N(readings; C x, variances)] - log p(readings).

Frames that are missing are gaps to the filter, so the same code fills them in and forecasts.

Sources: Fraccaro, Kamronn, Paquet and Winther (2017), A disentangled recognition and nonlinear
dynamics model for unsupervised learning; Johnson and others (2016), Composing graphical models with
neural networks.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax

import kfjax as kf

PIXELS, STATES, READINGS, NOISE = 24, 3, 2, 0.1


def make_videos(seed, count, length=30):
    """A spot that swings along a line of pixels: the noisy frames, and the clean ones."""
    rng = np.random.default_rng(seed)
    size, phase = rng.uniform(0.3, 0.8, (count, 1)), rng.uniform(0, 2 * np.pi, (count, 1))
    position = size * np.sin(0.4 * np.arange(length) + phase)
    clean = np.exp(-0.5 * ((position[..., None] - np.linspace(-1, 1, PIXELS)) / 0.25) ** 2)
    return np.float32(clean + NOISE * rng.normal(size=clean.shape)), np.float32(clean)


def each_frame(network, x):
    return jax.vmap(jax.vmap(network))(x)


class KalmanVAE(eqx.Module):
    encoder: eqx.nn.MLP
    decoder: eqx.nn.MLP
    transition: jax.Array
    log_shocks: jax.Array

    def __init__(self, key):
        keys = jax.random.split(key, 3)
        self.encoder = eqx.nn.MLP(PIXELS, 2 * READINGS, 32, 1, jnp.tanh, key=keys[0])
        self.decoder = eqx.nn.MLP(READINGS, PIXELS, 32, 1, jnp.tanh, key=keys[1])
        self.transition = 0.9 * jnp.eye(STATES) + 0.1 * jax.random.normal(keys[2], (STATES, STATES))
        self.log_shocks = jnp.full(STATES, -2.0, jnp.float32)

    def encode(self, videos):
        """The linear model, its readings and their variances. A frame of NaN is a gap."""
        encoded = each_frame(self.encoder, jnp.nan_to_num(videos))
        readings = jnp.where(jnp.isnan(videos[..., :1]), jnp.nan, encoded[..., :READINGS])
        variances = jnp.exp(encoded[..., READINGS:] - 3)
        model = kf.StateSpaceModel(
            transition=self.transition,
            process_cov=kf.Diagonal(jnp.exp(self.log_shocks)),
            observation=np.eye(READINGS, STATES, dtype=np.float32),
            observation_cov=kf.Diagonal(kf.PerStep(variances)),
            initial=kf.Gaussian(0.0, 1.0),
        )
        return model, readings, variances

    def loss(self, videos, key):
        """Minus the evidence lower bound for each frame, but for a constant."""
        model, readings, variances = self.encode(videos)
        drawn = kf.sample_posterior(model, readings, key)[..., :READINGS]
        misfit = ((videos - each_frame(self.decoder, drawn)) ** 2).sum() / (2 * NOISE**2)
        agreement = jax.scipy.stats.norm.logpdf(readings, drawn, jnp.sqrt(variances)).sum()
        divergence = agreement - kf.log_likelihood(model, readings).sum()
        return (misfit + divergence) / (videos.size // PIXELS)

    def fill_in(self, videos):
        """The frames at the smoothed states."""
        states = kf.smooth(*self.encode(videos)[:2]).smoothed.mean
        return each_frame(self.decoder, states[..., :READINGS])


def train(videos, steps=3000, batch=32):
    vae = KalmanVAE(jax.random.key(0))
    optimizer = optax.chain(
        optax.clip_by_global_norm(10.0), optax.adam(optax.cosine_decay_schedule(0.02, steps))
    )

    @eqx.filter_jit
    def step(vae, state, videos, number):
        pick, draw = jax.random.split(jax.random.fold_in(jax.random.key(1), number))
        some = jax.random.choice(pick, videos, (batch,))
        updates, state = optimizer.update(eqx.filter_grad(KalmanVAE.loss)(vae, some, draw), state)
        return eqx.apply_updates(vae, updates), state

    state = optimizer.init(eqx.filter(vae, eqx.is_array))
    for number in np.arange(steps, dtype=np.int32):
        vae, state = step(vae, state, videos, number)
    return vae


def errors(vae):
    """On new videos with ten frames hidden: in those frames, and by holding the last one seen."""
    videos, clean = make_videos(1, 64)
    videos[:, 10:20] = np.nan
    found, held = vae.fill_in(videos)[:, 10:20], clean[:, 9:10]
    return [float(np.sqrt(np.mean((x - clean[:, 10:20]) ** 2))) for x in (found, held)]


if __name__ == "__main__":
    vae = train(jnp.asarray(make_videos(0, 256)[0]))
    print("turn per frame:", np.angle(np.linalg.eigvals(vae.transition)).max().round(3), "for 0.4")
    print("error in ten hidden frames: {:.3f}; by holding the last: {:.3f}".format(*errors(vae)))
