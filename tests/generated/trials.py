"""Fit the models of a case, and judge their evidence."""

import time
import traceback
import warnings
from dataclasses import dataclass, field

import numpy as np

import pymc_is as pmis
from tests.generated.calibration import ranks_in
from tests.generated.cases import case

STANDARD_ERRORS = 4
SLACK = 0.02


@dataclass
class Trial:
    """What came of a case. The verdict is right, flagged, WRONG or crashed."""

    number: int
    description: str = ""
    relation: str = ""
    verdict: str = "crashed"
    seconds: float = 0.0
    error: float = np.nan
    se: float = np.nan
    codes: tuple = ()
    ranks: dict = field(default_factory=dict)
    crash: str = ""

    @property
    def failed(self):
        return self.verdict in ("WRONG", "crashed")


def judge(estimates, expected):
    """Return the verdict, the error and its standard error.

    `expected` is the value of a single estimate, or the first of two less the second.
    """
    first, *others = estimates
    error = float(first.value - sum(other.value for other in others) - expected)
    se = float(np.sqrt(sum(estimate.se**2 for estimate in estimates)))
    if not all(estimate.reliable for estimate in estimates):
        return "flagged", error, se
    close = np.isfinite(se) and abs(error) <= STANDARD_ERRORS * se + SLACK
    return "right" if close else "WRONG", error, se


def trial(number, seconds=15, cores=None, on_built=None):
    """Run a case in this process. `on_built` gets the unfinished `Trial` before the first fit."""
    result = Trial(number)
    began = time.monotonic()
    try:
        chosen = case(number)
        result.description = chosen.description
        result.relation = chosen.relation
        if on_built is not None:
            on_built(result)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            options = {"progressbar": False, "max_seconds": seconds, "cores": cores}
            fits = [pmis.sample(**chosen.keywords(i), **options) for i in range(len(chosen.models))]
            estimates = [pmis.log_evidence(fit) for fit in fits]
        if chosen.problem.from_prior and estimates[0].reliable:
            rng = np.random.default_rng([number, 2])
            result.ranks = ranks_in(rng, chosen.problem, fits[0].posterior)
        result.codes = tuple(sorted({code for estimate in estimates for code in estimate.codes}))
        expected = chosen.offset if chosen.exact is None else chosen.exact
        result.verdict, result.error, result.se = judge(estimates, expected)
    except Exception:
        result.crash = traceback.format_exc()
    result.seconds = time.monotonic() - began
    return result
