"""The public names and signatures are a promise: lines of public_api.txt are added, never changed.

After adding to the API, run `python tests/test_public_api.py` and `python docs/generate_api.py`.
"""

import pathlib
import runpy

import kfjax

PINNED = pathlib.Path(__file__).with_name("public_api.txt")
API = runpy.run_path(str(PINNED.parent.parent / "docs" / "generate_api.py"))


def surface():
    lines = []
    for name, value in API["public"]():
        lines += [name + API["signature"](value), *(f"{name}.{m}" for m in API["members"](value))]
    return lines


def test_names_and_signatures_are_the_pinned_ones():
    assert surface() == PINNED.read_text().splitlines()


def test_nothing_is_exported_by_accident():
    assert {name for name in vars(kfjax) if not name.startswith("_")} == set(kfjax.__all__)


def test_the_reference_is_current():
    assert API["PAGE"].read_text() == API["text"]()


if __name__ == "__main__":
    PINNED.write_text("\n".join(surface()) + "\n")
