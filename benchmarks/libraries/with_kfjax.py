"""kfjax called directly, which uses every core; the gradient is under the caller's jit."""

import jax
import jax.numpy as jnp

import kfjax as kf
from benchmarks.libraries.jax_tasks import on_device

jax.config.update("jax_enable_x64", True)
LOCAL_LEVEL = kf.StateSpaceModel(
    transition=1.0,
    process_cov=kf.Free(1.0),
    observation=1.0,
    observation_cov=kf.Free(1.0),
    initial=kf.Diffuse(),
)
ANSWERS = {
    "likelihood": lambda result: result,
    "gradient": lambda result: result[1]["a"],
    "filtered_loss": lambda result: result[1]["a"],
    "smoothed_loss": lambda result: result[1]["a"],
    "smoother": lambda result: result.smoothed.mean[..., 0, :],
    "em": lambda result: result.params["transition"],
    "fit": lambda result: result.log_likelihood,
}


def model(work, terms):
    mark = kf.Free if work.task == "em" else lambda x: x
    r = terms["r"]
    return kf.StateSpaceModel(
        transition=mark(terms["a"]),
        process_cov=mark(terms["q"]),
        observation=mark(terms["c"]),
        observation_cov=kf.Diagonal(jnp.diagonal(r, 0, -2, -1)) if work.diagonal else mark(r),
        initial=kf.Gaussian(mark(terms["mean"]), mark(terms["cov"])),
    )


def call(work, model, y):
    if work.task == "smoother":
        return kf.smooth(model, y)
    if work.task == "filtered_loss":
        return (kf.filter(model, y).filtered.mean ** 2).sum()
    if work.task == "smoothed_loss":
        return (kf.smooth(model, y).smoothed.mean ** 2).sum()
    if work.task == "em":
        return kf.fit(model, y, method=kf.EM(), max_steps=1, tol=0)
    if work.task == "fit":
        return kf.fit(model, y)
    return kf.log_likelihood(model, y, form=work.form)


def prepare(work, data):
    terms, y = on_device(work, data)
    if work.is_gradient:
        total = jax.jit(jax.value_and_grad(lambda t, y: call(work, model(work, t), y).sum()))
        return lambda: jax.block_until_ready(total(terms, y)), ANSWERS[work.task]
    built = LOCAL_LEVEL if work.task == "fit" else model(work, terms)
    return lambda: jax.block_until_ready(call(work, built, y)), ANSWERS[work.task]
