"""kfjax beside its peers: `python -m benchmarks.compare [--quick] [workload ...]`."""

import argparse
import importlib.metadata
import json
import os
import pathlib
import platform
import re
import subprocess
import sys

import numpy as np

from benchmarks import report
from benchmarks.libraries import MODULES, PEERS
from benchmarks.measure import measure
from benchmarks.workloads import QUICK, WORKLOADS

# dynamax adds 1e-9 to what it inverts, so agreement is judged at this relative error.
_AGREEMENT = {"float64": 1e-6, "float32": 1e-3}


def agrees(work, ours, theirs):
    if work.task == "fit":
        return bool((ours >= theirs - 1e-6).all())
    return bool(np.abs(ours - theirs).max() <= _AGREEMENT[work.dtype] * np.abs(theirs).max())


def machine():
    processor = re.search(r"model name\s*: (.*)", pathlib.Path("/proc/cpuinfo").read_text())
    ask = [sys.executable, "-c", "import jax; print(jax.devices()[0].device_kind)"]
    return {
        "processor": processor.group(1) if processor else platform.machine(),
        "cores": len(os.sched_getaffinity(0)),
        "device": subprocess.run(ask, capture_output=True, text=True, check=True).stdout.strip(),
        "python": ".".join(platform.python_version_tuple()[:2]),
        "versions": {name: importlib.metadata.version(name) for name in ("jax", *PEERS)},
    }


def compare(names, libraries, limit):
    """Each library's result on each workload. A time counts only if its answer agrees."""
    measured, rows = {}, {}
    for name in names:
        work, rows[name] = WORKLOADS[name], {}
        for library in libraries:
            key = (work.peers_from or name if library in PEERS else name, library)
            if key not in measured:
                measured[key] = measure(*key, limit * (3 if work.task == "fit" else 1))
            result, answer = measured[key]
            ours = measured[name, "kfjax"][1]
            if answer is not None and (ours is None or not agrees(work, ours, answer)):
                result = result | {"outcome": "disagrees"}
            rows[name][library] = result
            print(f"{name:<16}{library:<17}{report.cell(result)}", flush=True)
    return rows


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("workloads", nargs="*", help=", ".join(WORKLOADS))
    parser.add_argument("--quick", action="store_true", help="two workloads, beside dynamax")
    parser.add_argument("--libraries", nargs="+", choices=PEERS, help="only these peers")
    parser.add_argument("--limit", type=float, default=45, help="seconds for each process")
    options = parser.parse_args()
    names = options.workloads or (QUICK if options.quick else list(WORKLOADS))
    peers = options.libraries or (["dynamax"] if options.quick else PEERS)
    libraries = [name for name in MODULES if name in peers or name not in PEERS]
    run = {"machine": machine(), "rows": compare(names, libraries, options.limit)}
    print("\n" + report.ratio_table([run]))
    if peers == PEERS:
        name = f"{run['machine']['device']}-python{run['machine']['python']}".replace(" ", "-")
        path = report.RESULTS / f"{name}.json"
        # A run of some workloads replaces just their rows.
        rows = (json.loads(path.read_text())["rows"] if path.exists() else {}) | run["rows"]
        rows = {name: rows[name] for name in WORKLOADS if name in rows}
        path.write_text(json.dumps(run | {"rows": rows}, indent=1) + "\n")
        report.write_docs()
    results = [result for row in run["rows"].values() for result in row.values()]
    return any(result["outcome"] in ("disagrees", "failed") for result in results)


if __name__ == "__main__":
    sys.exit(main())
