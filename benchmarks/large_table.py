"""1,000,000 series from Parquet, through the command line: `python -m benchmarks.large_table`.

It needs about 5 GB of temporary disk, and rewrites its table in docs/scale.md.
"""

import os
import pathlib
import subprocess
import sys
import tempfile
import time

import numpy as np

from benchmarks import report

SERIES, SHORTEST, LONGEST, HORIZON = 1_000_000, 50, 150, 12
LIMIT_MEGABYTES, _SERIES_PER_GROUP = 2000, 10_000


def write_table(path, by_time):
    """Monthly local levels (Q = 0.25, R = 1) that end together, with 5% of the rows absent."""
    import pyarrow as pa
    import pyarrow.parquet as pq

    rng = np.random.default_rng(0)
    ids = pa.array([f"item-{i:07}" for i in rng.permutation(SERIES)])
    first = LONGEST - rng.integers(SHORTEST, LONGEST + 1, SERIES)
    months = (np.datetime64("2012-01") + np.arange(LONGEST)).astype("M8[D]")
    level = np.zeros(SERIES)
    schema = pa.schema({"unique_id": pa.string(), "ds": pa.date32(), "y": pa.float64()})
    blocks = [(slice(None), slice(t, t + 1)) for t in range(LONGEST)]
    if not by_time:
        starts = range(0, SERIES, _SERIES_PER_GROUP)
        blocks = [(slice(i, i + _SERIES_PER_GROUP), slice(None)) for i in starts]
    with pq.ParquetWriter(path, schema) as writer:
        for some, times in blocks:
            series, steps = np.arange(SERIES)[some], np.arange(LONGEST)[times]
            shape = len(series), len(steps)
            paths = level[some, None] + rng.normal(0, 0.5, shape).cumsum(1)
            level[some] = paths[:, -1]
            i, t = np.nonzero((steps >= first[some, None]) & (rng.random(shape) > 0.05))
            y = paths[i, t] + rng.normal(size=len(i))
            writer.write_table(pa.table([ids.take(series[i]), months[steps[t]], y], schema=schema))


def check(folder):
    """The number of rows read and of fits that converged, once the results are seen to be right."""
    import pyarrow.csv
    import pyarrow.parquet as pq

    parameters = pyarrow.csv.read_csv(folder / "parameters.csv")
    for name, truth in (("level.variance", 0.25), ("noise.variance", 1.0)):
        assert abs(np.mean(parameters[name].to_numpy()) - truth) < 0.02, name
    with (folder / "forecasts.csv").open() as file:
        assert sum(1 for _ in file) == 1 + SERIES * HORIZON
    converged = parameters["status"].to_pylist().count("OK")
    return pq.read_metadata(folder / "table.parquet").num_rows, converged


def measure(order):
    with tempfile.TemporaryDirectory() as name:
        folder = pathlib.Path(name)
        table = folder / "table.parquet"
        # A child begins with its parent's peak memory, so the parent never holds the data.
        subprocess.run([sys.executable, "-m", __spec__.name, "write", table, order], check=True)
        arguments = f"--model level+noise --horizon {HORIZON} --no-cache".split()
        began = time.perf_counter()
        process = subprocess.Popen(
            [sys.executable, "-m", "kfjax", "fit", table, "--out", folder, *arguments]
        )
        _, status, usage = os.wait4(process.pid, 0)
        elapsed = time.perf_counter() - began
        assert os.waitstatus_to_exitcode(status) in (0, 3)
        command = [sys.executable, "-m", __spec__.name, "check", folder]
        rows, converged = map(int, subprocess.check_output(command).split())
    peak = usage.ru_maxrss * 1024 / 1e6
    memory = f"{peak:,.0f} MB" + " (over the limit)" * (peak > LIMIT_MEGABYTES)
    return [f"By {order}", f"{rows:,}", f"{converged:,}", f"{elapsed:.0f} s", memory]


def main():
    import jax

    rows = [measure(order) for order in ("series", "time")]
    header = [
        "Row order",
        "Rows",
        "Converged",
        "Time",
        f"Peak memory (limit {LIMIT_MEGABYTES:,} MB)",
    ]
    text = f"With JAX {jax.__version__}:\n\n{report.table(header, rows)}"
    print(text)
    report.replace_section("scale.md", "large table", text)


if __name__ == "__main__":
    match sys.argv[1:]:
        case ["write", path, order]:
            write_table(path, order == "time")
        case ["check", folder]:
            print(*check(pathlib.Path(folder)))
        case _:
            main()
