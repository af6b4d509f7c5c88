"""What every verb gets from the engine: threads, tiles, a fit for its model, any function."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import free_level, model_of, random_walks
from oracle import close
from selection import covering

import kfjax as kf
from kfjax._batch import blocks, sizes
from kfjax.components import Level, Noise

Y, KEY = random_walks(0, 75, 12), jax.random.key(0)
Y[::7, :4] = np.nan
Q = np.linspace(0.1, 2, 75)[:, None, None]
MODEL = model_of(q=Q)


def nonlinear(transition, **changes):
    terms = {"process_cov": 0.5, "observation": 1.0, "observation_cov": 1.0}
    terms |= {"initial": kf.Gaussian(0.0, 1.0)}
    return kf.NonlinearModel(transition=transition, **terms | changes)


SWING = nonlinear(lambda x, u, params: jnp.sin(x), process_cov=Q)
VERBS = {
    "extended": lambda: kf.extended_filter(SWING, Y),
    "bank": lambda: kf.filter_bank([MODEL, model_of()], Y, switching=[[0.9, 0.1], [0.2, 0.8]]),
    "adaptive": lambda: kf.adaptive_filter(MODEL, Y, forgetting=np.linspace(0.9, 1, 75)),
    "fading": lambda: kf.fading_filter(MODEL, Y, forgetting=np.linspace(0.9, 1, 75)),
    "sampling": lambda: kf.sample_posterior(MODEL, Y, KEY),
    "online": lambda: kf.update(MODEL, kf.start(MODEL), Y[:, 5]).law,
}


@covering(name=VERBS, quick=["sampling", "online"], slow=["extended"])
@pytest.mark.slow
def test_a_batch_is_shared_among_threads_and_nothing_changes(name, monkeypatch):
    whole, cuts, in_blocks = VERBS[name](), [], blocks.in_blocks
    monkeypatch.setenv("KFJAX_THREADS", "2")
    monkeypatch.setattr(sizes, "_LEAST_WORK", 0)
    monkeypatch.setattr(blocks, "in_blocks", lambda *x: cuts.append(x[-1]) or in_blocks(*x))
    parts = VERBS[name]()
    assert set(cuts) == {32}
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, 1e-11, 1e-11), parts, whole)


class Undeclared(eqx.Module):
    """Its field does not say how many axes are its own, so only its fit knows the batch."""

    log_variance: jax.Array

    def build(self):
        return model_of(q=jnp.exp(self.log_variance))


def test_a_fit_stands_for_its_models_even_where_they_hide_their_batch():
    fit = kf.fit(Undeclared(jnp.zeros(())), Y[1:4])
    close(kf.log_likelihood(fit, Y[1:4]), fit.log_likelihood)
    with pytest.raises(ValueError, match="Undeclared does not declare its batch axes"):
        kf.fit(fit, Y[1:4])


@pytest.mark.parametrize(
    "model",
    [pytest.param(free_level(), marks=pytest.mark.exhaustive), Level() + Noise()],
    ids=["matrices", "components"],
)
def test_a_fit_resumes_from_its_estimates(model):
    best, early = (kf.fit(model, Y[1:4], max_steps=steps) for steps in (500, 1))
    assert (early.log_likelihood < best.log_likelihood - 1e-3).any()
    close(kf.fit(early, Y[1:4], max_steps=0).log_likelihood, early.log_likelihood)
    close(kf.fit(early, Y[1:4]).log_likelihood, best.log_likelihood, 1e-7)


@pytest.mark.parametrize(
    "shrink",
    [
        lambda x: jnp.full(3, 0.25) @ jnp.stack([x, x.max(keepdims=True), 0 * x]),
        lambda x: jnp.linalg.solve(2 * jnp.eye(1), x),
        lambda x: jnp.zeros(1).at[0].set(x[0] / 2),
    ],
    ids=["products", "a library", "indexed writes"],
)
def test_a_nonlinear_model_may_use_any_function(shrink):
    expected = kf.log_likelihood(model_of(0.5, 0.5, initial=kf.Gaussian(0.0, 1.0)), Y)
    close(kf.log_likelihood(nonlinear(lambda x, u, params: shrink(x)), Y), expected)


def test_a_function_may_close_over_what_is_differentiated():
    def closed(a):
        return kf.log_likelihood(nonlinear(lambda x, u, params: a * x), Y[0])

    def linear(a):
        return kf.log_likelihood(model_of(a, 0.5, initial=kf.Gaussian(0.0, 1.0)), Y[0])

    close(jax.grad(closed)(0.7), jax.grad(linear)(0.7))


def test_a_change_to_a_belief_counts():
    model = model_of(q=0.0)
    belief = kf.update(model, kf.start(model), 1.0)
    moved = eqx.tree_at(lambda x: (x.mean, x.log_likelihood), belief, (jnp.array([5.0]), 0.0))
    after = kf.update(model, moved, 3.0)
    close(after.mean, [4.0])
    close(after.log_likelihood, -0.5 * (np.log(4 * np.pi) + 2))
