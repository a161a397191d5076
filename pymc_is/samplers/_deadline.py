"""Keep the drawing of latent values within `max_seconds`."""

import time
from dataclasses import replace

import numpy as np

from pymc_is._budget import Budget
from pymc_is.core._events import EventKind
from pymc_is.core._thresholds import MIN_ESS
from pymc_is.core.auto._best_so_far import Candidate
from pymc_is.core.auto._strata import with_doubts
from pymc_is.core.errors._codes import Problem
from pymc_is.runtime._run import Run
from pymc_is.samplers._job import Job

#: The clock is asked only if the guessed time is within this factor of the time left.
_CAUTION = 20
#: The draws that are timed, and the seconds that the drawing gets even if none are left.
_TIMED, _LEAST_SECONDS = 8, 1.0


def in_time(job: Job, run: Run, found: Candidate, budget: Budget) -> tuple[Job, Candidate]:
    """Return a run with as many distinct draws as there is time to complete, and its job."""
    completion, size = job.marginal, found.reservoirs[0].size
    seconds = max(budget.seconds_left, 0) + _LEAST_SECONDS
    if completion is None or _CAUTION * run.chains * size * completion.seconds < seconds:
        return job, found
    points = found.reservoirs[0].ordered()[0].points
    points = points[np.arange(_TIMED * run.cores) * size // (_TIMED * run.cores)]
    began = time.monotonic()
    completion.complete(points, completion.draw_keys(points, np.random.default_rng(0)), run.cores)
    each = (time.monotonic() - began + 1e-9) / len(points)
    count = max(int(seconds / each / run.chains), 1)
    if count >= size:
        return job, found
    event = job.history.add(EventKind.FEW_COMPLETED, draws=count * run.chains)
    reservoirs = [reservoir.thinned(count) for reservoir in found.reservoirs]
    ess = min(found.estimate.ess, count * run.chains)
    found = found._replace(
        reservoirs=reservoirs, kept=(), is_plain=False, estimate=replace(found.estimate, ess=ess)
    )
    if count * run.chains < MIN_ESS:
        found = with_doubts(found, [Problem("budget", f"{event} Raise it.")])
    return replace(job, shares_copies=True), found
