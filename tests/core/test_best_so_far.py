"""Which of two estimates `sample` would return."""

import numpy as np
import pytest

from pymc_is.core.auto._best_so_far import Standing, _is_better
from pymc_is.core.errors._estimate import Estimate
from pymc_is.core.mixtures._covariance import diagonal
from pymc_is.core.mixtures._student_t import Component, StudentTMixture

UNCHECKED, PILOT, FINAL = Standing
FAILED = ("It failed. [poor_mixing]",)


@pytest.mark.parametrize(
    ("new", "standing", "replaces"),
    [
        (Estimate(0.0, 0.01, problems=FAILED), PILOT, False),
        (Estimate(0.0, 0.01, problems=FAILED), FINAL, False),
        (Estimate(0.0, 0.05), FINAL, False),
        (Estimate(0.0, 0.01), FINAL, True),
        (Estimate(0.0, 0.001), UNCHECKED, False),
        (Estimate(0.5, 0.1, problems=FAILED), PILOT, True),
        (Estimate(3.0, 0.3), UNCHECKED, True),
    ],
)
def test_a_reliable_final_run_gives_way_only_to_a_better_or_to_more_mass(new, standing, replaces):
    assert _is_better(new, standing, Estimate(0.0, 0.03), FINAL) == replaces


def test_a_component_cannot_span_a_discrete_coordinate():
    component = Component(np.zeros(2), diagonal(np.ones(2)))
    with pytest.raises(TypeError, match="continuous coordinates, and no others"):
        StudentTMixture((component,), np.ones(1), 8.0, np.array([False, True]))
