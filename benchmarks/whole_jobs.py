"""Jobs as a user waits for them: `python -m benchmarks.whole_jobs [--release] [job ...]`.

Each side runs in a fresh process with no cache. A time includes compiling, and leaves out imports.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import warnings

from benchmarks import report
from benchmarks.jobs import JOBS
from benchmarks.measure import ROOT, seconds, unpack

RELEASE = "a67a49a"
RESULTS = report.RESULTS / "whole_jobs" / "cpu.json"


def _measure_here(name, side):
    import jax

    warnings.simplefilter("ignore")
    job = JOBS[name]
    jax.config.update("jax_enable_x64", job.dtype == "float64")
    work = getattr(job, side)(job.data())
    first, answer = seconds(lambda: float(work()))
    return {"first": first, "again": seconds(lambda: float(work()))[0], "answer": answer}


def measure(name, side, checkout=ROOT):
    """With the kfjax of that checkout."""
    path = os.pathsep.join(map(str, (checkout, ROOT)))
    environment = os.environ | {"PYTHONPATH": path, "JAX_ENABLE_COMPILATION_CACHE": "0"}
    command = [sys.executable, "-m", "benchmarks.whole_jobs", "--side", side, name]
    output = subprocess.check_output(command, cwd=checkout, env=environment, text=True)
    return json.loads(output.splitlines()[-1])


def as_table(rows):
    def cells(name, row):
        job, ours, theirs = JOBS[name], row["ours"], row["theirs"]
        return [
            job.title,
            "{first:.1f}; {again:.2f}".format(**ours),
            job.peer + " {first:.1f}; {again:.2f}".format(**theirs),
            f"{theirs['first'] / ours['first']:.2f}x",
            f"{job.answer} {ours['answer']:,.2f}; {theirs['answer']:,.2f}",
        ]

    header = ["Job", "kfjax: first; again, s", "Peer", "Speed, first run", "Answer: kfjax; peer"]
    return report.table(header, [cells(name, rows[name]) for name in JOBS if name in rows])


def beside_the_release(names):
    """Whether each job keeps to its floor."""
    missed = []
    with tempfile.TemporaryDirectory() as release:
        unpack(RELEASE, release)
        for name in names:
            now, then = (measure(name, "ours", checkout) for checkout in (ROOT, release))
            share, floor, of = now["first"] / then["first"], JOBS[name].floor, "the wait"
            if floor is None:
                share = (now["first"] - now["again"]) / (then["first"] - then["again"])
                floor, of = 1 / 2, "the compiling"
            print(
                f"{name:20}{share:.2f} of {of} (floor {floor:.2f}): {now}; {RELEASE} {then}",
                flush=True,
            )
            missed += [name] * (share > floor)
    print(f"Below the floor: {', '.join(missed)}" if missed else "Every floor is met.")
    return not missed


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("jobs", nargs="*", help=", ".join(JOBS))
    parser.add_argument("--release", action="store_true", help=f"beside {RELEASE}, not the peers")
    parser.add_argument("--side", help=argparse.SUPPRESS)
    options = parser.parse_args()
    names = options.jobs or list(JOBS)
    if options.side:
        return print(json.dumps(_measure_here(names[0], options.side)))
    if options.release:
        return not beside_the_release([name for name in names if not JOBS[name].is_new])
    # A run of some jobs replaces just their rows.
    rows = json.loads(RESULTS.read_text()) if RESULTS.exists() else {}
    for name in names:
        rows[name] = {side: measure(name, side) for side in ("ours", "theirs")}
        print(as_table({name: rows[name]}).splitlines()[-1], flush=True)
    RESULTS.parent.mkdir(exist_ok=True)
    RESULTS.write_text(json.dumps(rows, indent=1) + "\n")
    return report.replace_section("speed.md", "whole jobs", as_table(rows))


if __name__ == "__main__":
    sys.exit(main())
