"""Programs compiled for an A100 keep to their budgets. `make test-gpu` runs this."""

import pytest

from benchmarks.gpu_counts import JOBS, counts

# Launches and bytes for one series in a step, in float64 and then in float32. They are the counts
# of JAX 0.10.2 and about a tenth more, but for the dense likelihood in float64.
BUDGETS = {
    "dense": {
        "likelihood": (14, 4400, 25, 5400),
        "filter": (25, 6400, 36, 6400),
        "smoother": (35, 12200, 55, 15700),
        "gradient": (30, 12500, 46, 10200),
        "filter_gradient": (52, 17500, 74, 24800),
        "smoother_gradient": (72, 21800, 103, 34100),
        "em_step": (52, 19100, 73, 16300),
        "fit": (30, 12500, 46, 10200),
    },
    "arima": {
        "likelihood": (10, 1900, 16, 1900),
        "filter": (18, 2700, 22, 2300),
        "smoother": (28, 5600, 43, 6800),
        "gradient": (20, 4600, 28, 3700),
        "filter_gradient": (33, 6900, 47, 8700),
        "smoother_gradient": (75, 15200, 116, 23000),
        "em_step": (36, 5400, 43, 4500),
        "fit": (36, 5400, 43, 4500),
    },
    "quarterly": {
        "likelihood": (9, 3400, 20, 5300),
        "filter": (17, 5500, 30, 6600),
        "smoother": (28, 13300, 57, 21700),
        "gradient": (19, 6900, 30, 7100),
        "filter_gradient": (32, 12300, 60, 23000),
        "smoother_gradient": (102, 52400, 168, 85000),
        "em_step": (35, 8700, 46, 9000),
        "fit": (35, 8700, 46, 9000),
    },
    "full_r": {"likelihood": (19, 5000, 29, 5700), "smoother": (40, 13000, 59, 16100)},
}
# CI runs each job once, and so meets each model and both precisions.
IN_CI = {
    "likelihood": ("full_r", "float32"),
    "filter": ("arima", "float32"),
    "smoother": ("quarterly", "float64"),
    "gradient": ("quarterly", "float32"),
    "filter_gradient": ("arima", "float64"),
    "smoother_gradient": ("dense", "float64"),
    "em_step": ("dense", "float64"),
    "fit": ("dense", "float32"),
}
EVERY_CASE = [("monthly", "smoother", "float64", 37, 77200)] + [
    (model, job, dtype, *jobs[job][2 * turn : 2 * turn + 2])
    for model, jobs in BUDGETS.items()
    for job in jobs
    for turn, dtype in enumerate(("float64", "float32"))
]
CASES = [
    pytest.param(
        model, job, *rest, marks=[pytest.mark.exhaustive] * (IN_CI[job] != (model, rest[0]))
    )
    for model, job, *rest in EVERY_CASE
]


def test_every_job_has_a_case_in_ci():
    assert sorted(case.values[1] for case in CASES if not case.marks) == sorted(JOBS)


@pytest.mark.parametrize(("model", "job", "dtype", "launches", "moved"), CASES)
def test_a_step_keeps_to_its_budget(model, job, dtype, launches, moved):
    found = counts(model, job, dtype)
    assert 0 < found.per_step <= launches and 0 < found.bytes_per_step <= moved, found
    assert found.program.waits() <= 4, found
    for loop in found.time_loops:
        assert not loop.inner and not loop.branches


# Nonlinear models, counts, processes and many outputs: the counts, and about a tenth more.
OTHER_MODELS = [
    ("extended", "likelihood", "float64", 20, 4300),
    ("extended", "likelihood", "float32", 28, 4500),
    ("extended", "filter", "float64", 32, 5800),
    ("extended", "filter", "float32", 40, 5800),
    ("extended", "smoother", "float64", 43, 12000),
    ("extended", "gradient", "float64", 207, 27200),
    ("unscented", "likelihood", "float64", 32, 7300),
    ("unscented", "likelihood", "float32", 40, 6700),
    ("unscented", "filter", "float64", 43, 9000),
    ("unscented", "filter", "float32", 51, 7700),
    ("counts", "likelihood", "float64", 19, 970),
    ("counts", "likelihood", "float32", 21, 990),
    ("counts", "filter", "float64", 41, 2500),
    ("counts", "filter", "float32", 42, 1800),
    ("counts", "smoother", "float64", 28, 1400),
    ("counts", "gradient", "float64", 49, 3450),
    ("matern", "likelihood", "float64", 11, 2050),
    ("matern", "likelihood", "float32", 26, 2550),
    ("matern", "smoother", "float64", 29, 5750),
    ("matern", "gradient", "float64", 24, 4900),
    ("dynamics", "smoother", "float64", 65, 22900),
    ("dynamics", "gradient", "float64", 68, 26900),
    ("dynamics", "em_step", "float64", 66, 40000),
]
OTHERS_IN_CI = {("extended", "likelihood", "float64"), ("counts", "likelihood", "float64")}


@pytest.mark.parametrize(
    ("model", "job", "dtype", "launches", "moved"),
    [
        pytest.param(*x, marks=[pytest.mark.exhaustive] * (x[:3] not in OTHERS_IN_CI))
        for x in OTHER_MODELS
    ],
)
def test_other_models_keep_to_theirs(model, job, dtype, launches, moved):
    found = counts(model, job, dtype)
    assert 0 < found.per_step <= launches and 0 < found.bytes_per_step <= moved, found
    assert found.program.waits() <= 4, found


def test_the_seasonal_gradient_is_small():
    assert counts("monthly", "gradient", "float64").temporaries < 2
