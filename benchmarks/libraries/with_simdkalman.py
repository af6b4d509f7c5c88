"""simdkalman, vectorised over series by NumPy. It drops a row that is partly missing."""

import numpy as np
import simdkalman


def prepare(work, data):
    if work.gaps or work.task not in ("likelihood", "smoother"):
        return None
    terms = [x[0] if len(x) == 1 else x for x in (data.a, data.q, data.c, data.r)]
    model, smooth = simdkalman.KalmanFilter(*terms), work.task == "smoother"
    mean, cov = (x[0] if len(x) == 1 else x for x in (data.mean[..., None], data.cov))

    def run():
        return model.compute(
            data.y, 0, mean, cov, smoothed=smooth, observations=False, log_likelihood=not smooth
        )

    if smooth:
        return run, lambda result: result.smoothed.states.mean[:, 0]
    return run, lambda result: result.log_likelihood - 0.5 * np.log(2 * np.pi) * data.y[0].size
