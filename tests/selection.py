"""Chooses the cases of a test that CI runs."""

import pytest


def in_ci(cases, *chosen):
    """All the cases, with those that are not chosen marked `exhaustive`."""
    assert set(chosen) <= set(cases)
    return [x if x in chosen else pytest.param(x, marks=pytest.mark.exhaustive) for x in cases]
