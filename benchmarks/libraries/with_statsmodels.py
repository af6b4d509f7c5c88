"""statsmodels in a pool of processes, in whichever of its filtering modes is fastest.

Models are built before the clock starts, and only the checked numbers cross between processes.
"""

import multiprocessing
import os
import time
import warnings

import numpy as np
from statsmodels.tsa.statespace import kalman_smoother
from statsmodels.tsa.statespace.structural import UnobservedComponents

_SMOOTHED = (
    kalman_smoother.SMOOTHER_STATE
    | kalman_smoother.SMOOTHER_STATE_COV
    | kalman_smoother.SMOOTHER_STATE_AUTOCOV
)
_calls = []  # inherited by the workers


def state_space(data, i, **mode):
    """Series i and its model."""
    j, (n, m) = i % len(data.a), data.c.shape[:0:-1]
    model = kalman_smoother.KalmanSmoother(m, n, smoother_output=_SMOOTHED)
    model.bind(np.ascontiguousarray(data.y[i]))
    model["transition"], model["state_cov"], model["selection"] = data.a[j], data.q[j], np.eye(n)
    model["design"], model["obs_cov"] = data.c[j], data.r[j]
    model.initialize_known(data.mean[j], data.cov[j])
    model.set_filter_method(**mode)
    return model


def fit_local_level(y):
    """The maximised log-likelihood, with no standard errors computed."""
    model = UnobservedComponents(y, "local level", use_exact_diffuse=True)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return model.loglike(model.fit(disp=False, return_params=True))


def _call(work, model):
    if work.task == "smoother":
        return lambda: model.smooth().smoothed_state[:, 0]
    return model.loglike


def _seconds(call):
    call()
    times = []
    for _ in range(3):
        began = time.perf_counter()
        call()
        times.append(time.perf_counter() - began)
    return min(times)


def _run_share(indices):
    return [_calls[i]() for i in indices]


def prepare(work, data):
    if work.is_gradient or work.task == "em":
        return None
    if work.task == "fit":
        _calls.extend(lambda y=y: fit_local_level(y[:, 0]) for y in data.y)
    else:
        modes = [{}, {"filter_univariate": True}]
        if work.outputs > work.states:
            modes += [mode | {"filter_collapsed": True} for mode in modes]
        best = min(modes, key=lambda mode: _seconds(_call(work, state_space(data, 0, **mode))))
        _calls.extend(_call(work, state_space(data, i, **best)) for i in range(work.series))
    if work.series == 1:
        return _calls[0], lambda result: result
    cores = len(os.sched_getaffinity(0))
    pool = multiprocessing.get_context("fork").Pool(cores)
    shares = np.array_split(np.arange(work.series), cores)
    return lambda: pool.map(_run_share, shares, 1), np.concatenate
