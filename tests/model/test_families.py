"""A slice of the distributions of `families`."""

import pymc as pm
import pytest

from tests.model.families import NAMES, faults

# Base classes, aliases, the user's own code, and one that needs a further package.
OTHERS = (
    "Continuous Discrete Distribution SymbolicRandomVariable Lognormal DensityDist WishartBartlett "
    "CustomDist Simulator PolyaGamma"
)


def test_every_distribution_is_listed():
    assert set(pm.distributions.__all__) <= {*NAMES, *OTHERS.split()}


@pytest.mark.parametrize("name", NAMES[::12])
def test_values_and_gradients(name):
    assert not list(faults(name, count=8))
