"""Writes the saved runs into docs/speed.md and docs/speed.png."""

import json
import re

import numpy as np

from benchmarks.libraries import MODULES, PEERS
from benchmarks.measure import ROOT
from benchmarks.workloads import WORKLOADS

RESULTS = ROOT / "benchmarks" / "results"
OURS = [name for name in MODULES if name not in PEERS]


def table(header, rows):
    """A Markdown table."""
    return "\n".join(
        "| " + " | ".join(row) + " |" for row in [header, ["---"] * len(header), *rows]
    )


def replace_section(page, name, text):
    """Put `text` between a page's `<!-- name -->` and `<!-- end -->` marks."""
    path = ROOT / "docs" / page
    marked = re.compile(rf"(<!-- {re.escape(name)} -->\n).*?(<!-- end -->)", re.S)
    path.write_text(marked.sub(lambda found: f"{found[1]}{text}\n{found[2]}", path.read_text()))


def cell(result):
    if result["outcome"] != "ok":
        return "-" if result["outcome"] == "not offered" else result["outcome"]
    milliseconds = 1e3 * result["steady"]
    steady = f"{milliseconds:,.0f}" if milliseconds >= 100 else f"{milliseconds:.1f}"
    return f"{steady} / {result['first']:.1f} / {result['megabytes']:,.0f}"


def ratio(row, library):
    """How many times faster than the fastest peer, and which peer that is."""
    peers = {
        name: row[name]["steady"] for name in PEERS if row.get(name, {}).get("outcome") == "ok"
    }
    if not peers or row[library]["outcome"] != "ok":
        return None, None
    fastest = min(peers, key=peers.get)
    return peers[fastest] / row[library]["steady"], fastest


def _label(run):
    machine = run["machine"]
    device = "" if machine["device"] == "cpu" else f", {machine['device']}"
    return f"JAX {machine['versions']['jax']}{device}"


def ratio_table(runs):
    def text(row, library, floor):
        times, peer = ratio(row, library)
        if times is None:
            return "-"
        named = f" {peer}" if library == "kfjax" else ""
        return f"{times:.1f}x{named}" + (" (below floor)" if times < (floor or 0) else "")

    header = ["Work", "Floor", "Goal"]
    header += [title for run in runs for title in (_label(run), "under jit(vmap)")]
    rows = []
    for name in runs[0]["rows"]:
        work = WORKLOADS[name]
        ratios = [text(run["rows"][name], ours, work.floor) for run in runs for ours in OURS]
        targets = [f"{target}x" if target else "-" for target in (work.floor, work.goal)]
        rows.append([work.title, *targets, *ratios])
    return table(header, rows)


def _transfers(run):
    ways = ("to_device", "from_device")
    rows = [
        [WORKLOADS[name].title, *(f"{1e3 * row['kfjax'][way]:.1f}" for way in ways)]
        for name, row in run["rows"].items()
        if set(ways) <= row["kfjax"].keys()
    ]
    header = ["Transfers, which the times leave out", "Data to the device, ms", "Results back, ms"]
    return "\n\n" + table(header, rows)


def _detail(run):
    machine = run["machine"]
    versions = ", ".join(f"{name} {machine['versions'][name]}" for name in PEERS)
    rows = [[WORKLOADS[name].title, *map(cell, row.values())] for name, row in run["rows"].items()]
    return (
        f"### {_label(run)}, Python {machine['python']}\n\n"
        f"{machine['cores']} cores of {machine['processor']}; {versions}.\n\n"
        + table(["Work", *MODULES], rows)
        + ("" if machine["device"] == "cpu" else _transfers(run))
    )


def _chart(runs):
    import matplotlib

    matplotlib.use("Agg")
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(figsize=(8.5, 6.5), layout="constrained")
    places, height = np.arange(len(WORKLOADS)), 0.8 / len(runs)
    for i, run in enumerate(runs):
        ratios = [ratio(run["rows"][name], "kfjax")[0] or np.nan for name in WORKLOADS]
        bars = axes.barh(places - 0.4 + (i + 0.5) * height, ratios, height, label=_label(run))
        axes.bar_label(bars, fmt="{:.1f}x", padding=2, fontsize=8)
    axes.axvline(1, color="black", linewidth=0.8)
    axes.set_yticks(places, [work.title for work in WORKLOADS.values()])
    axes.set(xscale="log", xlim=(0.5, 400), xlabel="times faster than the fastest peer")
    axes.xaxis.set_major_formatter("{x:g}x")
    axes.invert_yaxis()
    axes.legend(loc="lower right", frameon=False)
    axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(ROOT / "docs" / "speed.png", dpi=110)


def write_docs():
    runs = [json.loads(path.read_text()) for path in sorted(RESULTS.glob("*.json"))]
    runs = [run for run in runs if run["rows"].keys() == WORKLOADS.keys()]
    replace_section("speed.md", "ratios", ratio_table(runs))
    replace_section("speed.md", "details", "\n\n".join(map(_detail, runs)))
    _chart(runs)


if __name__ == "__main__":
    write_docs()
