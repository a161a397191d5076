"""The best member of a parametric family of proposals."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_is._checks import check_count, check_memory, check_number
from pymc_is.core._protocols import Array, Proposal
from pymc_is.core._thresholds import MIN_ESS
from pymc_is.core.errors._averages import Weighted
from pymc_is.core.errors._codes import Problem
from pymc_is.core.errors._estimate import warn_unreliable
from pymc_is.core.proposals._proposal_tuning import (
    CommonSample,
    TermVariance,
    refine,
    starting_grid,
)
from pymc_is.model._remedy import restarts_on_mismatch
from pymc_is.proposals._fitted import adaptive_proposal
from pymc_is.proposals._resolve import resolve_proposal
from pymc_is.results._dataset import dataset
from pymc_is.results._particles import Quantity, scalar_values
from pymc_is.results._tuning import Tuning
from pymc_is.runtime._run import RandomSeed, start_run
from pymc_is.samplers._display import shows_progress
from pymc_is.samplers._job import Job, start_job

#: Members that join the reference, so that it covers what the family can reach.
_COVERED_MEMBERS = 5


class _Tried(NamedTuple):
    parameters: dict[str, float]
    spec: Any
    weights: TermVariance
    goal: TermVariance

    @property
    def score(self) -> float:
        """Any finite variance beats any infinite one, and those still slope towards the finite."""
        return float(np.arcsinh(self.goal.log_variance)) + 1e4 * self.goal.infinite


@shows_progress
@restarts_on_mismatch
def tune_proposal(
    family: Callable[..., Any],
    bounds: Mapping[str, tuple[float, float]],
    what: Quantity | None = None,
    *,
    self_normalized: bool = True,
    draws: int = 32768,
    grid: int | None = None,
    cores: int | None = None,
    random_seed: RandomSeed = None,
    progressbar: bool = True,
    var_names: str | Sequence[str] | None = None,
    model: Any = None,
    backend: str | None = None,
) -> Tuning:
    """Find the member of a family with the least CV of the weights, or the least error of a mean.

    No member is judged by its own draws, which would flatter one with light tails. All are judged
    on one sample that reaches far into the target's tails, where an infinite variance shows.

    Parameters
    ----------
    family : callable
        Takes the parameters by keyword, and returns any proposal.
    bounds : dict
        The (low, high) range of each parameter. A positive range is searched on a log scale. The
        ends themselves are never tried.
    what : str or callable, optional
        A scalar quantity, as in `expectation`, whose error is to be least. By default the CV of
        the weights is, which also gives the least error of Z.
    self_normalized : bool
        Which estimator of the quantity's mean to tune for, as in `expectation`.
    draws : int
        The size of the common sample, at least 1000.
    grid : int, optional
        About how many members to try before closing in on the best: 24 for each parameter.
    cores, random_seed, progressbar, var_names, model, backend
        As in `sample`.

    Returns
    -------
    Tuning
        With the ``best`` parameters, their ``proposal`` and the whole ``curve``.

    Warns
    -----
    ReliabilityWarning
        If no member has a finite variance, or the common sample does not fit the target.

    Examples
    --------
    >>> with pm.Model() as model:
    ...     density = pm.Potential("density", -pm.HalfFlat("x") ** 2 / 2)
    >>> options = {"model": model, "random_seed": 1, "progressbar": False}
    >>> def family(rate):
    ...     return {"x": pm.Exponential.dist(rate)}
    >>> tuning = pmis.tune_proposal(family, {"rate": (0.2, 4)}, **options)
    >>> round(tuning.best["rate"], 1)
    1.2
    """
    ranges, draws = _ranges(family, bounds), check_count("draws", draws, 1000)
    grid = None if grid is None else check_count("grid", grid, 2)
    job = start_job(model, backend, var_names, ())
    compiled = job.compiled
    if not compiled.size:
        raise ValueError("The model has no free variables, so there is no proposal to tune.")
    width = 4 * compiled.size + len(compiled.term_names) + 100
    check_memory(8.0 * draws * width, f"A common sample of {draws:,} draws", "Use fewer draws.")
    with start_run(4, cores, random_seed) as run:

        def member(point: Array) -> tuple[dict[str, float], Any, Proposal]:
            parameters = _parameters(ranges, point)
            try:
                spec = family(**parameters)
                proposal = resolve_proposal(spec, compiled, run)
            except Exception as error:
                error.add_note(f"This was for the member of the family with {parameters}.")
                raise
            if not (proposal.normalized or self_normalized or what is None):
                raise ValueError(
                    "The plain estimator needs normalised proposals. Use self_normalized=True."
                )
            return parameters, spec, proposal

        points = starting_grid(run.rng(), len(ranges), grid)
        covered = [
            member(points[i])[2]
            for i in np.linspace(0, len(points) - 1, _COVERED_MEMBERS, dtype=int)
        ]
        starts = [adaptive_proposal(compiled, run), *(each for each in covered if each.normalized)]
        integrand = None if what is None else partial(_integrand, job, what)
        reference = CommonSample(
            compiled, starts, integrand, self_normalized, draws, run.rng(), run.cores
        )
        tried: dict[bytes, _Tried] = {}
        run.progress.phase("tuning", 1)

        def objective(point: Array) -> float:
            key = point.round(9).tobytes()
            if key not in tried:
                parameters, spec, proposal = member(point)
                weights, average = reference.judge(proposal)
                tried[key] = _Tried(parameters, spec, weights, average or weights)
                run.progress.advance(0, min(len(tried) / (2 * len(points)), 0.99))
            return tried[key].score

        refine(objective, points)
    return _tuning(list(tried.values()), ranges, "cv" if what is None else "unit_se", reference)


def _tuning(
    tried: list[_Tried],
    ranges: dict[str, tuple[float, float]],
    criterion: str,
    reference: CommonSample,
) -> Tuning:
    best = min(tried, key=lambda each: each.score)
    rows = [
        {**each.parameters, "cv": each.weights.sd} | {criterion: each.goal.sd} for each in tried
    ]
    curve = pd.DataFrame(rows).sort_values(list(ranges), ignore_index=True)
    problems = []
    if best.goal.infinite:
        problems.append(
            Problem(
                "heavy_tail",
                "No member of the family has a finite variance: each has too light a tail, or "
                "misses part of the target. Widen the bounds, use a family with heavier tails, or "
                "mix it with the prior by MixtureProposal.defensive.",
            )
        )
    if reference.blank:
        problems.append(
            Problem(
                "few_terms",
                "The quantity did not vary over the common sample, so there is no error to tune. "
                "If it is a rare event, use bounds whose members reach it.",
            )
        )
    ess = reference.ess
    if ess < MIN_ESS:
        problems.append(
            Problem(
                "low_ess",
                f"The common sample has an effective size of only {ess:.1f}, too small to judge "
                "by. Use more draws, or pymc_is.sample() in place of importance sampling.",
            )
        )
    warn_unreliable(problems)
    return Tuning(
        best.parameters, best.spec, criterion, best.goal.sd, curve, ranges, tuple(problems)
    )


def _ranges(family: Any, bounds: Any) -> dict[str, tuple[float, float]]:
    """Check the bounds, and that the family takes the parameters that they name."""
    if not callable(family):
        raise TypeError(
            f"family must be a function from parameters to a proposal, not {type(family).__name__}."
        )
    if not isinstance(bounds, Mapping) or not bounds:
        raise TypeError("bounds must be a dict of ranges by parameter, such as {'rate': (0.1, 3)}.")
    ranges = {}
    for name, pair in bounds.items():
        if name in ("cv", "unit_se"):
            raise ValueError(f"The name {name!r} is taken by a column of the curve. Use another.")
        if np.shape(pair) != (2,):
            raise ValueError(f"The bounds of {name!r} must be a (low, high) pair.")
        low, high = (check_number(f"Each bound of {name!r}", end) for end in pair)
        if not low < high:
            raise ValueError(f"The bounds of {name!r}, ({low:g}, {high:g}), are reversed or equal.")
        ranges[name] = low, high
    try:
        inspect.signature(family).bind(**ranges)
    except TypeError as error:
        raise TypeError(f"family must take the parameters {list(ranges)}: {error}.") from None
    return ranges


def _parameters(ranges: Mapping[str, tuple[float, float]], point: Array) -> dict[str, float]:
    return {
        name: float(low * (high / low) ** share if low > 0 else low + (high - low) * share)
        for (name, (low, high)), share in zip(ranges.items(), point, strict=True)
    }


def _integrand(job: Job, what: Quantity, points: Array, log_weight: Array) -> Array:
    values = {
        name: value[None] for name, value in job.compiled.constrain(points, job.names).items()
    }
    particles = dataset(values, ("chain", "particle"), job.labels, (1, len(points)))
    return scalar_values(particles, Weighted(log_weight[None]), what)[0]
