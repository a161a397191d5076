"""`sample` finds the structure of each family, and gets its exact answer."""

import numpy as np
import pytest

import pymc_is as pmis
from tests.exact import QUIET, assert_close
from tests.latent.families import FAMILIES


@pytest.mark.filterwarnings("ignore:Data in y contains missing values")
@pytest.mark.parametrize("name", FAMILIES)
def test_evidence_and_scale(name):
    build, exact, phrase = FAMILIES[name]
    model, answer = build(), exact()
    fit = pmis.sample(1000, model=model, **QUIET)
    history = fit["evidence"].attrs["history"]
    assert phrase in history
    assert "not integrate" not in history
    assert_close(pmis.log_evidence(fit), answer.log_z, 0.02)
    assert_close(pmis.expectation(fit, "tau"), answer.mean, 0.03 * answer.mean)
    assert_close(pmis.expectation(fit, lambda x: x["tau"] < answer.quantile), 0.025, 0.005)
    for variable in model.free_RVs:
        assert np.isfinite(fit["posterior"][variable.name]).all()
