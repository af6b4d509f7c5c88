"""The benchmarks are not run in CI, but what they switch off must still exist."""

import pytest

from benchmarks.shortcuts import SHORTCUTS, owner_and_name


@pytest.mark.parametrize("name", SHORTCUTS)
def test_a_shortcut_has_its_switch(name):
    assert hasattr(*owner_and_name(SHORTCUTS[name]))
