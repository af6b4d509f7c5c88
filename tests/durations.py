"""A pytest plugin that starts the longest files first, so that the workers end together.

`--record-durations` writes the seconds of each file that ran to durations.json.
"""

import collections
import json
import pathlib

import pytest

RECORD = pathlib.Path(__file__).with_suffix(".json")
_measured = collections.Counter()


def _recorded():
    return json.loads(RECORD.read_text()) if RECORD.exists() else {}


def _file(test):
    """With the test's markers, since each run takes only part of a file."""
    marks = [name for name in ("optimised", "slow", "exhaustive") if name in test.keywords]
    return " ".join([test.nodeid.split("::")[0], *marks])


def pytest_addoption(parser):
    parser.addoption("--record-durations", action="store_true", help=f"update {RECORD.name}")


@pytest.hookimpl(trylast=True)
def pytest_collection_modifyitems(items):
    seconds = _recorded()
    items.sort(key=lambda item: -seconds.get(_file(item), 0))


def pytest_runtest_logreport(report):
    _measured[_file(report)] += report.duration


def pytest_sessionfinish(session):
    config = session.config
    if config.getoption("--record-durations") and not hasattr(config, "workerinput"):
        seconds = _recorded() | {name: round(x) for name, x in _measured.items()}
        kept = {k: x for k, x in seconds.items() if x and (config.rootpath / k.split()[0]).exists()}
        RECORD.write_text(json.dumps(kept, indent=1, sort_keys=True) + "\n")
