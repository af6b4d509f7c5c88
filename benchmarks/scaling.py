"""Growth, memory and first calls: `python -m benchmarks.scaling [name ...]`.

Each measurement runs in a fresh process. A full run rewrites its table in docs/speed.md.
"""

import dataclasses
import json
import subprocess
import sys

from benchmarks import report
from benchmarks.measure import ROOT, measure, peak_megabytes, seconds, steady_seconds
from benchmarks.workloads import WORKLOADS, local_levels, make_data

FOUR = WORKLOADS["likelihood"]


def _steady(work):
    from benchmarks.libraries import with_kfjax

    run, _ = with_kfjax.prepare(work, make_data(work))
    run()
    return steady_seconds(run)


def growth():
    base = dataclasses.replace(FOUR, gaps=0.1)
    times = [
        _steady(dataclasses.replace(base, **size))
        for size in ({}, {"series": 10240}, {"steps": 2000})
    ]
    return [
        [
            "Time for 10 times the series (n = 4, 10% gaps)",
            "about 10x",
            f"{times[1] / times[0]:.1f}x",
        ],
        ["Time for 10 times the steps", "about 10x", f"{times[2] / times[0]:.1f}x"],
    ]


def gradient_growth():
    base = WORKLOADS["smoothed_loss"]
    short, long = (_steady(dataclasses.replace(base, steps=steps)) for steps in (200, 2000))
    return [["The same, for a gradient through the smoother", "about 10x", f"{long / short:.1f}x"]]


def gaps():
    complete, gappy = (
        _steady(dataclasses.replace(FOUR, diagonal=True, gaps=share)) for share in (0, 0.1)
    )
    return [
        ["10% gaps against none (n = 4, diagonal R)", "at most 1.5x", f"{gappy / complete:.2f}x"]
    ]


def _memory_row(title, work, data):
    from benchmarks.libraries import with_kfjax

    elapsed, _ = seconds(with_kfjax.prepare(work, data)[0])
    allowed = 1000 + 2 * data.y.nbytes / 1e6
    return [
        [title, f"at most {allowed:,.0f} MB", f"{peak_megabytes():,.0f} MB, in {elapsed:.0f} s"]
    ]


def long_gradient():
    work = dataclasses.replace(WORKLOADS["gradient"], series=1, steps=1_000_000)
    return _memory_row("Peak memory of a gradient at T = 1,000,000, n = 4", work, make_data(work))


def million_fits():
    work = dataclasses.replace(WORKLOADS["fit"], series=1_000_000, steps=100)
    return _memory_row(
        "Peak memory of fitting 1,000,000 local levels, T = 100", work, make_data(work)
    )


def first_gradient():
    ours, theirs = (measure("gradient", name, 60)[0]["first"] for name in ("kfjax", "dynamax"))
    return [["First gradient call against dynamax's", "at most 3x", f"{ours / theirs:.1f}x"]]


def _fit_by_kfjax():
    from benchmarks.libraries.with_kfjax import LOCAL_LEVEL, kf

    return bool(kf.fit(LOCAL_LEVEL, local_levels(2000, 200)).converged.all())


def _fit_by_statsmodels():
    from benchmarks.libraries.with_statsmodels import fit_local_level

    return len([fit_local_level(y[:, 0]) for y in local_levels(2000, 200)])


def fresh_process():
    ours, theirs = (
        seconds(lambda f=f: _in_process(f))[0] for f in (_fit_by_kfjax, _fit_by_statsmodels)
    )
    title = "A fresh process fits 2,000 local levels"
    return [[title, f"before statsmodels on one core ({theirs:.0f} s)", f"{ours:.1f} s"]]


def _in_process(function):
    program = f"import json, benchmarks.scaling as s; print(json.dumps(s.{function.__name__}()))"
    done = subprocess.run(
        [sys.executable, "-c", program], cwd=ROOT, stdout=subprocess.PIPE, check=True
    )
    return json.loads(done.stdout)


def main():
    every = (
        growth,
        gradient_growth,
        gaps,
        first_gradient,
        fresh_process,
        long_gradient,
        million_fits,
    )
    chosen = [f for f in every if f.__name__ in sys.argv[1:]] or every
    rows = [row for function in chosen for row in _in_process(function)]
    text = report.table(["Measurement", "Target", "Result"], rows)
    print(text)
    if chosen is every:
        import jax

        report.replace_section("speed.md", "scaling", f"With JAX {jax.__version__}:\n\n{text}")


if __name__ == "__main__":
    main()
