"""simdkalman, vectorised over series by NumPy. It drops a row that is partly missing.

Its `KalmanFilter` takes one model, so a model per series goes through its primitives.
"""

import numpy as np
from simdkalman import primitives


def prepare(work, data):
    if work.gaps or work.task not in ("likelihood", "smoother"):
        return None
    smooth = work.task == "smoother"

    def run():
        law, total, filtered = (data.mean[..., None], data.cov), 0, []
        for row in data.y.swapaxes(0, 1)[..., None]:
            mean, cov, _, *density = primitives._update(
                *law, data.c, data.r, row, log_likelihood=not smooth
            )
            law, total = primitives.predict(mean, cov, data.a, data.q), total + sum(density)
            filtered += [(mean, cov)] if smooth else []
        if not smooth:
            return total - 0.5 * np.log(2 * np.pi) * data.y[0].size
        smoothed = [filtered.pop()]
        for law in reversed(filtered):
            smoothed.append(primitives.smooth(*law, data.a, data.q, *smoothed[-1]))
        return smoothed[-1][0]

    return run, lambda result: result
