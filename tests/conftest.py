import matplotlib
import numpy as np
import pymc as pm
import pytest
from threadpoolctl import threadpool_limits

from pymc_is.core._events import History
from tests.events import remembering

matplotlib.use("Agg")


@pytest.fixture(scope="session", autouse=True)
def remembered_events():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(History, "rendered", remembering(History.rendered))
        yield


@pytest.fixture(scope="session", autouse=True)
def one_blas_thread():
    """The tests run in parallel, and spinning BLAS threads would only slow them."""
    with threadpool_limits(1, user_api="blas"):
        yield


@pytest.fixture
def no_trial(monkeypatch):
    """`sample` integrates latent variables out, without trying chains on all variables first."""
    monkeypatch.setattr("pymc_is.samplers._attempts.trial_evaluations", lambda *_: 0)


@pytest.fixture
def one_datum():
    """x ~ N(0, 1) and y ~ N(x, 1) with y = 1. The posterior is N(1/2, 1/2)."""
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("x"), 1, observed=pm.Data("data", np.array([1.0])))
    return model
