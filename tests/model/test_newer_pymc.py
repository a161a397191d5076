"""Frozen models, variables of ``pymc.dims``, and names that one netCDF library refuses."""

import numpy as np
import pymc as pm
import pytest

import pymc_is as pmis
from pymc_is._compat import _arviz
from tests.exact import ONE_DATUM, QUIET, assert_close, model_of


def test_a_frozen_model(one_datum):
    helpers = pytest.importorskip("pymc.model.transform.optimization")
    if not hasattr(helpers, "freeze_model"):
        pytest.skip("This PyMC has no frozen models.")
    fit = pmis.sample(200, model=helpers.freeze_model(one_datum), **QUIET)
    assert_close(pmis.log_evidence(fit), ONE_DATUM, 0.01)


@pytest.mark.filterwarnings("ignore")
def test_a_log_likelihood_keeps_the_dims_that_are_not_summed():
    pmd = pytest.importorskip("pymc.dims")
    with pm.Model(coords={"side": list("lr"), "other": list("lr"), "row": list("abc")}):
        rows = pmd.as_xtensor(np.ones((2, 3)), dims=("side", "row"))
        cov, core = pmd.as_xtensor(np.eye(2), dims=("side", "other")), ("side", "other")
        mean = pmd.Normal("mean", dims="side")
        pmd.MvNormal("y", mu=mean, cov=cov, core_dims=core, observed=rows, dims=("side", "row"))
        fit = pmis.sample_importance(100, log_likelihood=True, **QUIET)
    assert list(fit["log_likelihood"]["y"]["row"].values) == list("abc")


@pytest.mark.skipif(not _arviz.USES_DATATREE, reason="ArviZ 0.x saves by h5netcdf.")
@pytest.mark.parametrize("name", ["$x$", "x ", "a\tb"])
def test_a_name_that_netcdf4_refuses_gets_a_warning_and_a_way(name, monkeypatch, tmp_path):
    monkeypatch.setattr(_arviz, "find_spec", lambda _: True)
    with pytest.warns(UserWarning, match="engine='h5netcdf'"):
        fit = pmis.sample_importance(100, model=model_of(lambda: pm.Normal(name)), **QUIET)
    fit.to_netcdf(tmp_path / "fit.nc", engine="h5netcdf")
