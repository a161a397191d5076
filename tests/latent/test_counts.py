"""Unbounded counts are summed out up to a cut, which a higher one checks."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_is as pmis
from pymc_is.core._events import EventKind
from tests.events import events
from tests.exact import QUIET, assert_close, model_of


def thinned(mean, seen):
    """Each of a Poisson number is seen by chance, which leaves a Poisson and a gamma integral."""
    y = np.random.default_rng(0).poisson(mean * seen, 12)

    def build():
        n = pm.Poisson("n", pm.Gamma("rate", 20, 20 / mean), initval=y + 1, shape=len(y))
        pm.Binomial("y", n, seen, observed=y)

    rate = np.linspace(0, 4 * mean, 4001)[1:]
    joint = stats.poisson.pmf(y[:, None], seen * rate).prod(axis=0)
    joint *= stats.gamma.pdf(rate, 20, scale=mean / 20) * rate[0]
    return model_of(build), np.log(joint.sum()), y + (1 - seen) * joint @ rate / joint.sum()


@pytest.mark.parametrize(("mean", "seen", "cuts_refused"), [(4, 0.5, 0), (30, 0.1, 1)])
def test_evidence_and_counts(mean, seen, cuts_refused):
    model, log_z, counts = thinned(mean, seen)
    fit = pmis.sample(500, model=model, **QUIET)
    assert len(events(fit, EventKind.NOT_INTEGRATED)) == cuts_refused
    assert "Summed out 'n'" in fit["evidence"].attrs["history"]
    assert_close(pmis.log_evidence(fit), log_z, 0.02)
    assert_close(pmis.expectation(fit, "n"), counts, 0.05 * mean)


@pytest.mark.parametrize(("mean", "seen"), [(2000, 0.5), (2000, 0.05)])
def test_counts_beyond_the_last_cut_are_refused(mean, seen):
    with pytest.raises(ValueError, match="counts"):
        pmis.sample(model=thinned(mean, seen)[0], latent="n", **QUIET)
