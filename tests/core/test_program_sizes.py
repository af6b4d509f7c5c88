"""The programs that a CPU compiles keep to their budgets, so that first calls stay short."""

import jax
import pytest

from benchmarks.fusion_counts import JOBS, fusions

# The counts of JAX 0.10.2, and about a twentieth more.
BUDGETS = {
    "fit": 157,
    "fit_gaps": 221,
    "fit_arima": 154,
    "fit_factors": 257,
    "fit_counts": 315,
    "fit_trials": 414,
    "fit_matern": 222,
    "smooth_trials": 154,
    "log_likelihood": 69,
    "filter": 87,
    "smooth": 167,
    "forecast": 91,
    "jit_gradient": 93,
    "jit_arima_form": 147,
    "jit_forecast_gradient": 95,
    "jit_fit": 234,
}
# These hold the filter, the smoother, the score, both routes of a fit and its optimiser.
IN_CI = {"smooth", "jit_gradient", "fit_arima", "jit_fit"}


@pytest.mark.slow
@pytest.mark.skipif(jax.__version_info__[:2] != (0, 10), reason="each XLA fuses in its own way")
@pytest.mark.parametrize(
    "job", [pytest.param(x, marks=() if x in IN_CI else pytest.mark.exhaustive) for x in JOBS]
)
def test_a_job_keeps_to_its_budget(job):
    # Far fewer would mean that some program went uncounted, or that the budget is due to fall.
    assert 0.7 * BUDGETS[job] < fusions(job) <= BUDGETS[job]
