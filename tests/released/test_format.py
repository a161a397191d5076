from pathlib import Path

import arviz as az
import numpy as np
import pytest
import xarray as xr

import pymc_is as pmis
from pymc_is._compat._arviz import from_groups, to_groups
from tests.exact import ONE_DATUM, QUIET, assert_close

FIXTURES = Path(__file__).parent / "530d725"
READERS = [pmis.log_evidence, pmis.log_normalizer, pmis.summary, lambda r: pmis.expectation(r, "x")]


@pytest.mark.parametrize("load", [az.from_netcdf, xr.open_datatree])
@pytest.mark.parametrize("name", ["format1_pymc5.nc", "format1_pymc6.nc"])
def test_saved_results_of_both_stacks_open(name, load):
    idata = load(str(FIXTURES / name))
    assert set(to_groups(idata)) == {
        *("posterior", "sample_stats", "particles", "particle_stats"),
        *("evidence", "stages", "observed_data", "constant_data"),
    }
    assert_close(pmis.log_evidence(idata), 2 * ONE_DATUM, largest_se=0.001)
    assert_close(pmis.expectation(idata, "x"), 0.5, largest_se=0.1)
    assert pmis.summary(idata).index.tolist() == ["x[a]", "x[b]"]
    assert pmis.compare({"a": idata, "b": idata})["probability"].tolist() == pytest.approx(
        [0.5] * 2
    )


@pytest.mark.parametrize("read", READERS)
def test_what_cannot_be_read_gets_a_clear_message(read):
    groups = to_groups(az.from_netcdf(str(FIXTURES / "format1_pymc6.nc")))
    with pytest.raises(ValueError, match=r"no evidence.*sample_bridge"):
        read(from_groups({"posterior": groups["posterior"]}))
    newer = groups["evidence"].assign_attrs(format_version=2)
    with pytest.raises(ValueError, match=r"format 2.*Upgrade"):
        read(from_groups(groups | {"evidence": newer}))
    with pytest.raises(TypeError, match="not a ndarray"):
        read(np.zeros(3))


def test_the_verdict_survives_saving(one_datum, tmp_path):
    with pytest.warns(pmis.ReliabilityWarning):
        idata = pmis.sample_importance(5, proposal="prior", model=one_datum, **QUIET)
    idata.to_netcdf(str(tmp_path / "fit.nc"))
    loaded = pmis.log_evidence(az.from_netcdf(str(tmp_path / "fit.nc")))
    assert loaded.problems == pmis.log_evidence(idata).problems != ()
