"""The audit: are the draws sound, does a jump find mass that they lack, is log Z too low?"""

import math
from collections.abc import Iterator, Sequence
from itertools import chain, islice, zip_longest
from typing import NamedTuple

import numpy as np

from pymc_is.core._particles import Particles, finite_or_zero, particles_at
from pymc_is.core._protocols import Array, Rng, Target
from pymc_is.core._rounding import resolved_log_density
from pymc_is.core._thresholds import (
    AUDIT_LEVEL,
    MAX_SPLIT_GAP,
    MAX_SPLIT_SHARE,
    MIN_DISTINCT,
    SHORTFALL_Z,
)
from pymc_is.core.audit import _jumps as jumps
from pymc_is.core.audit._earlier_modes import to_earlier_modes
from pymc_is.core.audit._interpolation import interpolations
from pymc_is.core.audit._regions import (
    Region,
    Shortfall,
    chosen_region,
    exceeds_one,
    is_suggestive,
    jumped,
    on_more_excursions,
    shortfall,
    tried,
)
from pymc_is.core.audit._scouts import Scouts
from pymc_is.core.audit._subject import Answer, AuditedModel, Panel
from pymc_is.core.errors._codes import Code

#: The most draws from which a jump is first tried, and from which it is then judged.
_SCREENED, _JUDGED = 32, 512
#: The most regions of the fixed jumps that are judged, and the fewest draws that an audit can use.
_MOST_REGIONS, _FEWEST_DRAWS = 6, 8


class AuditPlan(NamedTuple):
    """How hard to look: the draws of the prior, the evaluations for jumps, and the scouts.

    Scouts go along the coordinates `suspects`. An audit `may_climb` by the gradient. If the
    density `is_noisy`, it is only an unbiased estimate, which no stored value need equal.
    `interpolants` is the number of draws that jump to where the noise vanishes. `earlier` holds
    any draws of a nearby model, with NaN in the coordinates that it lacks.
    """

    prior_draws: int
    jumps: int = 0
    scouts: int = 0
    suspects: Array = np.empty(0, int)
    may_climb: bool = False
    is_noisy: bool = False
    interpolants: int = 0
    earlier: Array | None = None


class Finding(NamedTuple):
    """What is wrong with an answer, as a phrase, and any points that show where the mass is."""

    code: Code
    phrase: str
    leads: Array | None = None


def audit(
    model: AuditedModel, answer: Answer, plan: AuditPlan, rng: Rng, threads: int
) -> Finding | None:
    """Return the first fault that is found in an answer."""
    target = model.target
    with np.errstate(all="ignore"):
        if phrase := _misplaced(target, answer.points):
            return Finding("invalid_draws", phrase)
        if plan.is_noisy:
            terms = np.empty((len(answer.points), 0))
        else:
            terms = target.terms(answer.points, threads)
            if phrase := _misweighed(terms.sum(axis=1), answer.log_density):
                return Finding("invalid_draws", phrase)
        prior = _from_prior(model, plan.prior_draws, rng, threads)
        if finding := _too_low(target, prior, answer, plan):
            return finding
        if not ((plan.jumps or plan.scouts) and (halves := _halves(answer, terms))):
            return None
        model = model.for_jumps()
        lacking = _lacking(model, halves, prior.points, plan, rng, threads)
        if not lacking and plan.interpolants >= _FEWEST_DRAWS:
            lacking = _lacking_small_noise(model, halves, plan.interpolants, rng, threads)
    return lacking and Finding("missed_mass", _described(lacking), lacking.points)


def _distinct(points: Array) -> float:
    """Return the effective number of distinct points."""
    labels = points @ np.sin(np.arange(1.0, points.shape[1] + 1))
    shares = np.unique(labels, return_counts=True)[1] / len(points)
    return 1 / float(shares @ shares)


def _misplaced(target: Target, points: Array) -> str | None:
    if not np.isfinite(points).all():
        return "some draws are not finite"
    if (points[:, target.discrete] % 1).any():
        return "some draws of a discrete variable are not whole numbers"
    distinct = _distinct(points)
    if not target.discrete.all() and distinct < min(MIN_DISTINCT, len(points) / 8):
        return f"the draws are in effect only {distinct:.0f} point(s), repeated"
    return None


def _misweighed(log_density: Array, stored: Array) -> str | None:
    allowed = MAX_SPLIT_SHARE * len(stored)
    if np.count_nonzero(~np.isfinite(log_density)) > allowed:
        return "some draws lie outside the support"
    is_close = np.abs(log_density - stored) <= MAX_SPLIT_GAP + 1e-11 * np.abs(stored)
    if np.count_nonzero(~is_close) > allowed:
        return "the model's density at the draws is not the one that was stored"
    return None


def _from_prior(model: AuditedModel, count: int, rng: Rng, threads: int) -> Particles:
    """Draw from the prior. Where a density overflows it counts as zero, which can only lower Z."""
    points = model.prior.draw(rng, count).points
    log_start, log_target = np.full((2, count), -np.inf)
    inside = np.isfinite(points).all(axis=1)
    if inside.any():
        terms = model.target.terms(points[inside], threads)
        _, log_start[inside], log_target[inside] = particles_at(model.prior, points[inside], terms)
    return Particles(points, log_start, log_target)


def _too_low(target: Target, prior: Particles, answer: Answer, plan: AuditPlan) -> Finding | None:
    """Compare log Z with importance sampling from the prior, which is seldom far too high."""
    log_ceiling = answer.estimate.value + SHORTFALL_Z * answer.estimate.se
    log_weight, points = (
        finite_or_zero(prior.log_target - prior.log_start - log_ceiling),
        prior.points,
    )
    is_high = log_weight > 0
    if is_high.any() and not plan.is_noisy:
        is_rounded = resolved_log_density(target, points[is_high]) == -np.inf
        log_weight[np.flatnonzero(is_high)[is_rounded]] = -np.inf
    weight = np.exp(np.minimum(log_weight, 600))
    if weight.mean() < 1 / AUDIT_LEVEL and not exceeds_one(weight):
        return None
    log_z = log_ceiling + float(np.logaddexp.reduce(log_weight)) - math.log(len(weight))
    phrase = f"draws from the prior give log Z = {log_z:.6g}, far above {answer.estimate.value:.6g}"
    best = np.argsort(-log_weight)[:16]
    return Finding("missed_mass", phrase, points[best[log_weight[best] > 0]])


def _halves(answer: Answer, terms: Array) -> list[Panel]:
    """Split the draws into those that choose regions and those that judge them."""
    whole, ess = Panel(answer.points, terms, 0.0, answer.limits), answer.estimate.ess
    usable = np.flatnonzero(whole.admits(answer.points) & np.isfinite(terms).all(axis=1))
    if len(usable) < _FEWEST_DRAWS:
        return []
    # An ESS is that of one function, and others may mix half as fast.
    worth = len(usable) / 2 / (1 + (2 * len(terms) / ess if ess > 0 else 0))
    return [whole.take(rows)._replace(worth=worth) for rows in np.array_split(usable, 2)]


def _fixed_jumps(
    model: AuditedModel, panel: Panel, prior: Array, plan: AuditPlan
) -> Iterator[jumps.Jump]:
    """Yield the jumps that need no search, a kind at a time, so that a limit starves none."""
    kinds = [jumps.other_values(model, panel, prior, plan.may_climb)]
    if not plan.is_noisy:
        others = [jumps.rescalings, jumps.reflections, jumps.relabellings]
        others += [jumps.local_steps, jumps.across_gaps]
        kinds += [kind(model, panel) for kind in others]
    yield from filter(None, chain.from_iterable(zip_longest(*kinds)))


def _lacking(
    model: AuditedModel,
    halves: Sequence[Panel],
    prior: Array,
    plan: AuditPlan,
    rng: Rng,
    threads: int,
) -> Shortfall | None:
    target, (choosers, judges) = model.target, halves
    prior = prior[np.isfinite(prior).all(axis=1)]
    screened = int(np.clip(plan.jumps // 64, 4, _SCREENED))
    judged = int(np.clip(plan.jumps // 16, 8, _JUDGED))
    fixed = list(islice(_fixed_jumps(model, choosers, prior, plan), plan.jumps // screened))
    leads = []
    if plan.scouts and len(plan.suspects) and len(prior):
        scouts = Scouts(model, choosers, _fresh(model, choosers, prior, rng), threads)
        leads = list(scouts.leads(rng, plan.suspects, plan.scouts))
    if plan.earlier is not None:
        fixed += to_earlier_modes(model, choosers, plan.earlier, rng, threads)
    if not (fixed or leads):
        return None
    panels = [choosers.some(screened), choosers.some(judged // 2), judges.some(judged)]
    if plan.is_noisy:
        panels = [x._replace(terms=target.terms(x.points, threads)) for x in panels]
    checker = None if plan.is_noisy else target

    def promising(candidates: Sequence[jumps.Jump], starts: Panel) -> list[Region]:
        arrivals = ((each, jumped(target, each, starts, rng, threads)) for each in candidates)
        regions = filter(None, (chosen_region(*each, choosers) for each in arrivals))
        return sorted(regions, key=lambda each: -each.promise)

    for candidates in (leads, fixed):
        regions = promising(candidates, panels[0])
        if candidates is fixed and not plan.is_noisy:  # a few draws place a region badly
            regions = promising([x.jump for x in regions[: 3 * _MOST_REGIONS]], panels[1])
            regions = regions[:_MOST_REGIONS]
        tests = [tried(target, each, panels[2], judges, rng, threads) for each in regions]
        # Leads change different coordinates, and a little lost in each of many blocks adds up.
        groups = [tests] if candidates is leads and len(tests) > 1 else []
        for group in groups + [[each] for each in tests]:
            if found := shortfall(group, judges.worth, checker):
                return found
        for test in [] if plan.is_noisy else tests:
            if is_suggestive(test, judges.worth):
                longer = on_more_excursions(target, test.region, judges, rng, threads)
                if found := shortfall([longer], judges.worth, checker):
                    return found
    return None


def _lacking_small_noise(
    model: AuditedModel, halves: Sequence[Panel], count: int, rng: Rng, threads: int
) -> Shortfall | None:
    """Make excursions at once. So few draws can jump there that screening would miss them."""
    choosers, judges = halves[0], halves[1].some(count)
    for region in interpolations(model, choosers):
        test = on_more_excursions(model.target, region, judges, rng, threads)
        if found := shortfall([test], judges.worth, model.target):
            return found
    return None


def _fresh(model: AuditedModel, panel: Panel, prior: Array, rng: Rng) -> Array:
    """Return draws of the prior, in which the last variables are given the answer's parents.

    Under a vague hyperprior, plain draws would hardly come near any mass.
    """
    last = [place for place, each in enumerate(model.variables) if not each.descendants]
    if len(last) in (0, len(model.variables)):  # variables that share one density have no last
        return prior
    rows = np.arange(len(prior)) * len(panel.points) // len(prior)
    given = model.redrawn(rng, panel.points[rows], last)
    if given is None:
        return prior
    columns = np.concatenate([model.variables[place].columns for place in last])
    fresh = prior.copy()
    fresh[:, columns] = np.where(np.isfinite(given), given, prior)[:, columns]
    return fresh


def _described(lacking: Shortfall) -> str:
    names = ", ".join(map(repr, lacking.names[:4]))
    return (
        f"jumps of {names} reach a region that holds {lacking.found:.1%} of the draws, and should "
        f"hold at least {min(lacking.due / (1 + lacking.due - lacking.found), 0.99):.1%}"
    )
