"""A slice of the random graphs of `fuzz`."""

import pytest

from pymc_is.compiler.lowering import _elementwise
from pymc_is.compiler.tape import _derivatives
from tests.compiler.fuzz import gradient_faults, value_faults


@pytest.mark.parametrize("seed", range(6))
def test_values(seed):
    assert not [sentence for sentence, *_ in value_faults(seed, count=6)]


@pytest.mark.parametrize("seed", range(3))
def test_gradients(seed):
    assert not [sentence for sentence, *_ in gradient_faults(seed)]


def test_planted_faults_are_found(monkeypatch):
    monkeypatch.setitem(_derivatives._PARTIALS, "mul", [lambda y, a, b: a] * 2)
    assert any(next(gradient_faults(seed), None) for seed in range(3))
    monkeypatch.setitem(_elementwise._RENAMED, "sub", "add")
    assert any(next(value_faults(seed, count=6), None) for seed in range(6))
