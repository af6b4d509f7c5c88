"""Chooses the cases of a test that CI runs."""

import itertools

import pytest


def in_ci(cases, *chosen):
    """All the cases, with those that are not chosen marked `exhaustive`."""
    assert set(chosen) <= set(cases)
    return [x if x in chosen else pytest.param(x, marks=pytest.mark.exhaustive) for x in cases]


def covering(*, optimised=(), quick=(), slow=(), **parameters):
    """Parametrize a test by every combination of the `parameters`, and say where each runs.

    Each combination compiles a program, so CI runs only those that are listed, and the others are
    `exhaustive`. The `quick` ones get no marker. With one parameter, list its bare values.
    """
    marks = dict.fromkeys(optimised, pytest.mark.optimised) | dict.fromkeys(slow, pytest.mark.slow)
    marks |= dict.fromkeys(quick, ())
    cases = []
    for values in itertools.product(*parameters.values()):
        mark = marks.pop(values if len(values) > 1 else values[0], pytest.mark.exhaustive)
        cases.append(pytest.param(*values, marks=mark))
    assert not marks, f"These are not among the combinations: {list(marks)}"
    return pytest.mark.parametrize(list(parameters), cases)
