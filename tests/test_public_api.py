"""The public names, signatures and flags are a promise: public_api.txt only ever gains lines.

After adding to the API, run `python tests/test_public_api.py` and `python docs/generate_api.py`.
"""

import contextlib
import io
import pathlib
import re
import runpy

import kfjax
from kfjax._cli.main import main

PINNED = pathlib.Path(__file__).with_name("public_api.txt")
API = runpy.run_path(str(PINNED.parent.parent / "docs" / "generate_api.py"))


def surface():
    lines = []
    for name, value in API["public"]():
        lines += [name + API["signature"](value), *(f"{name}.{m}" for m in API["members"](value))]
    for command in ("fit", "forecast", "backtest"):
        with contextlib.redirect_stdout(io.StringIO()) as shown, contextlib.suppress(SystemExit):
            main([command, "--help"])
        flags = re.findall(r"^  (--[\w-]+)", shown.getvalue(), re.M)
        lines += [f"kfjax {command} {flag}" for flag in sorted(flags)]
    return lines


def extends(line, old):
    """Whether a signature is an older one with more keywords."""
    (head, _, keywords), (old_head, _, old_keywords) = (
        x[:-1].partition("*, ") for x in (line, old)
    )
    return head.rstrip(", ") == old_head.rstrip(", ") and set(old_keywords.split(", ")) - {
        ""
    } <= set(keywords.split(", "))


def test_names_and_signatures_are_the_pinned_ones():
    now, pinned = surface(), PINNED.read_text().splitlines()
    assert set(now) <= set(pinned)
    assert [
        old for old in pinned if not any(x == old or ("(" in old and extends(x, old)) for x in now)
    ] == []


def test_nothing_is_exported_by_accident():
    assert {name for name in vars(kfjax) if not name.startswith("_")} == set(kfjax.__all__)


def test_the_reference_is_current():
    assert {path: path.read_text() for path in API["FOLDER"].glob("*.md")} == API["pages"]()


if __name__ == "__main__":
    pinned = PINNED.read_text().splitlines()
    PINNED.write_text("\n".join(pinned + [x for x in surface() if x not in pinned]) + "\n")
