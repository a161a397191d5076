"""The mass that the posterior, or the prior, has where a hypothesis holds.

An equality is a thin normal slab about its zeros. The ratio of the two masses in it is the mean of
the marginal likelihood there, which tends to its value at zero as the slab narrows, on an edge too.
A rare event gets a soft wall that is steep enough for many draws to lie within it. Weights from the
soft wall to the hard one are bounded.
"""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt

from pymc_is._compat._state import building_graphs
from pymc_is.compiler import Setting
from pymc_is.core._protocols import Array
from pymc_is.core._thresholds import MIN_ESS
from pymc_is.core.errors._codes import Problem
from pymc_is.core.paths._follow import FEWEST_WEIGHTED, ROUGH, STATION_DRAWS, Neighbour, Precision
from pymc_is.core.paths._log_ratio import LogRatio, cluster_parts
from pymc_is.core.weights._log_weights import effective_size, log_mean_exp, scaled
from pymc_is.model._graph_utils import Symbol, plain
from pymc_is.model._hypothesis_text import (
    Comparison,
    Hypothesis,
    Statement,
    comparisons,
    folded,
    negated,
)
from pymc_is.model._ranges import value_range
from pymc_is.model._variant import Variant
from pymc_is.workflows._alteration import Alteration
from pymc_is.workflows._inquiry import Inquiry
from pymc_is.workflows._model_family import Neighbourhood

#: A slab's width, over the distance in which the likelihood changes by about a factor of e. Within
#: the support, the bias is half its square. On an edge it may be the width itself.
_WIDTH, _WIDTH_ON_EDGE = 0.02, 0.001
#: The inverse width of the slab that checks the usual one.
WIDER = 0.25
#: A wall is steep enough once the draws within are worth this share. It steepens by such steps.
_WITHIN, _STEEPENING, _STEEPEST = 0.35, 3.0, 3000.0
#: About the variance that one draw leaves along that path.
_PATH_VARIANCE = 1.2
#: How many times the error of the factor that of the complement may be.
COMPLEMENT_TOLERANCES = 2.0
#: The knobs of a hypothesis: the inverse width of its slab, and the steepness of its two walls.
_KNOBS = _SLAB, _WALL, _OTHER_WALL = range(3)

IMPOSSIBLE = LogRatio(-math.inf)


class Masses(NamedTuple):
    """The log mass in a hypothesis, and in the complement of its event, over that of the whole."""

    inside: LogRatio
    outside: LogRatio


def spreads(inquiry: Inquiry, values: Sequence[Symbol], points: Array) -> tuple[Array, Array]:
    """Return the median of each of some scalars at draws of the model, and a robust sd."""
    graph = inquiry.compiled.graph
    with building_graphs():
        function = graph.point_function(graph.of_values([pt.stack(values)]))
    with np.errstate(all="ignore"):
        [found] = function(points[:: max(len(points) // FEWEST_WEIGHTED, 1)])
    low, middle, high = np.quantile(np.nan_to_num(found), [0.16, 0.5, 0.84], axis=0)
    return middle, np.where(high > low, (high - low) / 2, 1.0)


def is_impossible(event: Statement) -> bool:
    """Say whether the supports of the variables rule an event out."""

    def of_one(each: Comparison) -> bool:
        low, high = value_range(each.margin)
        return (
            high < 0 or (high == 0 and each.relation == ">") or (each.relation == "==" and low > 0)
        )

    return folded(event, of_one, any, all)


class Restricted:
    """Some hypotheses in the posterior or in the prior, under any `alteration` of the model."""

    def __init__(
        self,
        inquiry: Inquiry,
        hypotheses: Sequence[Hypothesis],
        is_prior: bool,
        alteration: Alteration | None,
    ) -> None:
        self._inquiry, self._hypotheses = inquiry, list(hypotheses)
        self._knobs = len(_KNOBS) * len(hypotheses)
        self._home = alteration.home if alteration else np.empty(0)
        setting, model = (
            Setting.of(np.r_[np.zeros(self._knobs), self._home]),
            inquiry.compiled.model,
        )
        used = [
            x
            for each in hypotheses
            for x in (*each.zeros, *(c.margin for c in comparisons(each.event)))
        ]
        needed = inquiry.compiled.graph.parents(used)
        with building_graphs():
            changes = alteration.changes(setting[self._knobs :]) if alteration else {}
            without = inquiry.beside_prior(needed) if is_prior else inquiry.leaves(needed)
            variant = Variant(model, changes, without)
            for place, each in enumerate(hypotheses):
                knobs = [setting[len(_KNOBS) * place + knob] for knob in _KNOBS]
                self._add(variant, place, each, knobs)
            built = variant.built()
        self._near = Neighbourhood(inquiry, built, setting, is_prior)
        if alteration:
            guess = alteration.guess(self._near.joint, inquiry)
            self._near.family.joint_guess = lambda a, b: guess(a[self._knobs :], b[self._knobs :])
        has_events = any(each.event for each in hypotheses)
        self._follower = self._near.whole if has_events else self._near.reduced

    def _add(
        self, variant: Variant, place: int, hypothesis: Hypothesis, knobs: list[Symbol]
    ) -> None:
        inquiry, terms = self._inquiry, []
        if hypothesis.zeros:
            middle, sd = spreads(inquiry, hypothesis.zeros, inquiry.points)
            is_edge = np.array([0.0 in value_range(each) for each in hypothesis.zeros])
            widths = (
                np.where(is_edge, _WIDTH_ON_EDGE, _WIDTH) * sd / (1 + np.linalg.norm(middle / sd))
            )
            pairs = zip(hypothesis.zeros, is_edge, strict=True)
            local = [pt.constant(np.float64(1)) if x else _steepness(inquiry, g) for g, x in pairs]
            local = variant.used(pt.stack(local) / spreads(inquiry, local, inquiry.points)[0])
            offsets = variant.used(pt.stack(hypothesis.zeros)) / widths
            variant.add(f"offsets {place}", offsets)
            slab = pt.sum((knobs[_SLAB] * offsets / local) ** 2) / 2
            slab += pt.minimum(knobs[_SLAB] / WIDER, 1) * pt.sum(pt.log(local))
            terms.append(pt.where(knobs[_SLAB] > 0, -slab, 0.0))
        events = [hypothesis.event, negated(hypothesis.event)] if hypothesis.event else []
        for event, wall in zip(events, (_WALL, _OTHER_WALL), strict=False):
            margins = [each.margin for each in comparisons(event)]
            sds = dict(zip(margins, spreads(inquiry, margins, inquiry.points)[1], strict=True))
            soft = variant.used(_soft_wall(event, sds, knobs[wall]))
            terms.append(pt.where(knobs[wall] > 0, soft, 0.0))
            holds = variant.used(_holds(event))
            variant.add(f"wall {place} {wall}", pt.where(holds, -terms[-1], -np.inf))
        variant.add(f"hypothesis {place}", pt.add(0.0, *terms), is_potential=True)

    def _setting(
        self, place: int, context: Array, slab: float, wall: int = 0, steepness: float = 0
    ) -> Array:
        knobs = np.zeros((len(self._hypotheses), len(_KNOBS)))
        knobs[place, wall], knobs[place, _SLAB] = steepness, slab
        return np.r_[knobs.ravel(), context]

    def _reach(self, setting: Array, precision: Precision) -> Neighbour:
        """Return a member, from a station with like knobs if there is one."""
        follower, count = self._follower, self._knobs

        def distance(own: Array) -> tuple[float, ...]:
            on, wanted = own[:count] > 0, setting[:count] > 0
            gaps = np.abs(own - setting)
            return (on & ~wanted).sum(), (wanted & ~on).sum(), gaps[count:].sum(), gaps.sum()

        start = min(follower.stations, key=lambda station: distance(station.setting))
        return follower.reach(setting, precision, start)

    def _evaluated(self, name: str, setting: Array, points: Array) -> Array:
        self._near.family.at(setting)
        with np.errstate(all="ignore"):
            return self._near.joint.constrain(points, [name], self._inquiry.run.cores)[name]

    def masses(
        self, hypothesis: Hypothesis, context: Array | None = None, slab: float = 1.0
    ) -> Masses:
        """Return those of a hypothesis, whose slab may be widened to one over `slab`.

        With a slab, they are right but for a constant, which the posterior and the prior share.
        """
        place = next(i for i, each in enumerate(self._hypotheses) if each is hypothesis)
        context = self._home if context is None else context
        tolerance, aim = self._inquiry.precision(self._near.family.target.seconds)
        precision = Precision(tolerance / math.sqrt(2), aim / math.sqrt(2))
        whole = within = self._reach(self._setting(place, context, 0.0), precision)
        slab = slab if hypothesis.zeros else 0.0
        if slab:
            within = self._reach(self._setting(place, context, slab), precision)
        found = [within.log_z - whole.log_z] * 2
        if hypothesis.event:
            shares = self._shares(place, context, slab, within, precision)
            found = [each + share for each, share in zip(found, shares, strict=True)]
        return Masses(*self._near.sharpened(found, precision.aim))

    def offset(self, hypothesis: Hypothesis, slab: float) -> float:
        """Return how far from its zeros the draws in a slab typically lie, in its least widths."""
        place = next(i for i, each in enumerate(self._hypotheses) if each is hypothesis)
        setting = self._setting(place, self._home, slab)
        found = self._reach(setting, Precision(ROUGH, ROUGH))
        if not len(found.points):
            return math.nan
        points = found.draws(self._inquiry.run.rng(), MIN_ESS)
        points = self._near.completed(self._follower, setting, points)
        return float(
            np.median(np.abs(self._evaluated(f"offsets {place}", setting, points)).max(axis=1))
        )

    def _shares(
        self, place: int, context: Array, slab: float, within: Neighbour, precision: Precision
    ) -> list[LogRatio]:
        """Return the log probability of an event and of its complement. The rarer gives both."""
        event, setting = self._hypotheses[place].event, self._setting(place, context, slab)
        assert event is not None
        if is_impossible(event) or is_impossible(negated(event)):
            return [IMPOSSIBLE, LogRatio()][:: 1 if is_impossible(event) else -1]
        share = math.exp(self._counted(place, _WALL, setting, within).value)
        wall = _OTHER_WALL if share > 0.5 else _WALL
        if wall == _OTHER_WALL:
            slack = min(COMPLEMENT_TOLERANCES, share / max(1 - share, 1e-9))
            precision = Precision(slack * precision.tolerance, slack * precision.aim)
        rare = self._by_counting(place, wall, setting, within, precision)
        rare = rare or self._by_wall(place, wall, setting, within, precision)
        if (
            math.isnan(rare.value) and share > 0.5
        ):  # the event itself is known without its complement
            return [self._counted(place, _WALL, setting, within), rare]
        return [rare, rare.complement()][:: 1 if wall == _WALL else -1]

    def _counted(self, place: int, wall: int, setting: Array, found: Neighbour) -> LogRatio:
        """Return the log of the mean weight, from a member's draws to those within a hard wall."""
        if not len(found.points):
            return found.log_z
        log_weight = found.log_weight + self._evaluated(
            f"wall {place} {wall}", setting, found.points
        )
        value = log_mean_exp(log_weight) - log_mean_exp(found.log_weight)
        if effective_size(log_weight) < MIN_ESS:
            return replace(LogRatio.unknown(_NOT_REACHED), own=value)
        inside, every = (
            cluster_parts(scaled(x)[0], found.cluster) for x in (log_weight, found.log_weight)
        )
        return LogRatio(value, inside - every, problems=found.log_z.problems)

    def _by_counting(
        self, place: int, wall: int, setting: Array, found: Neighbour, precision: Precision
    ) -> LogRatio | None:
        """Count draws, and more of them if that costs less than a wall would."""
        follower, counted = self._follower, self._counted(place, wall, setting, found)
        se, station = counted.estimate().se, found.station
        if station and precision.aim < se < math.inf:
            wanted = 1.2 * len(station.points) * (se / precision.aim) ** 2
            if wanted <= self._near.affordable_draws(station) and follower.grow(station, wanted):
                counted = self._counted(place, wall, setting, Neighbour.at(station, ""))
        return (
            counted
            if counted.estimate().se <= min(1.3 * precision.aim, precision.tolerance)
            else None
        )

    def _by_wall(
        self, place: int, wall: int, setting: Array, within: Neighbour, precision: Precision
    ) -> LogRatio:
        """Steepen a wall, and return the log of the share of the mass that lies within it."""
        follower, rng, knob = self._follower, self._inquiry.run.rng(), len(_KNOBS) * place + wall
        if not len(within.points):
            return within.log_z
        station = within.station or within.as_station(setting, rng)
        draws = int(
            np.clip(_PATH_VARIANCE / precision.aim**2, STATION_DRAWS / 2, follower.most_draws)
        )
        if draws > 1.5 * len(station.points):
            follower.grow(station, draws)
        steepness, share = 1.0, 0.0
        while share < _WITHIN:
            steepness *= _STEEPENING
            setting = np.r_[setting[:knob], steepness, setting[knob + 1 :]]
            if steepness > _STEEPEST:
                return LogRatio.unknown(_NOT_REACHED)
            moved = (
                follower.moved_to(setting, station, draws) if self._may_move(place, wall) else None
            )
            station = moved or self._near.family.fitted(
                setting, precision.tolerance / 2, STATION_DRAWS
            )
            if not len(station.points):
                return station.log_z
            log_weight = self._evaluated(f"wall {place} {wall}", setting, station.points)
            share = effective_size(log_weight) / len(log_weight)
        wanted = 1.5 * (1 / share - 1) / precision.aim**2
        if wanted > len(station.points):
            follower.grow(station, wanted)
        counted = self._counted(place, wall, setting, Neighbour.at(station, ""))
        found = station.log_z + counted - within.log_z
        if moved and found.estimate().se > precision.tolerance:
            fitted = self._near.family.fitted(setting, precision.tolerance / 2, FEWEST_WEIGHTED)
            return fitted.log_z + counted - within.log_z
        return found

    def _may_move(self, place: int, wall: int) -> bool:
        """Say whether an event has no `or`. SMC may lose one of its branches, and a fit looks for all."""
        event = self._hypotheses[place].event
        assert event is not None
        event = event if wall == _WALL else negated(event)
        return folded(event, lambda _: True, all, lambda parts: parts == [True])


_NOT_REACHED = Problem(
    "few_terms",
    "No draws could be brought to where the hypothesis, or its complement, holds. It may have no "
    "probability at all.",
)


def _steepness(inquiry: Inquiry, value: Symbol) -> Symbol:
    """Return about how fast a value changes with the unconstrained coordinates.

    A slab that is this wide in the value is evenly thick in them. Any width has the same limit.
    """
    graph, squares = inquiry.compiled.graph, []
    for name in graph.parents([value]):
        site = graph.sites[name]
        (low, high), x = value_range(site.rv), plain(site.rv)
        [own] = (each.slice for each in graph.variables if each.name == name)
        unit = np.float64(inquiry.points[:FEWEST_WEIGHTED, own].std(axis=0).mean())
        for distance in (x - low, high - x)[math.isinf(low) : 2 - math.isinf(high)]:
            unit *= distance / (high - low) ** 0.5 if math.isfinite(high - low) else distance
        with suppress(Exception):  # an Op without a gradient may say so with any error
            squares.append(pt.sum((unit * plain(pt.grad(value, site.rv))) ** 2))
    return pt.sqrt(pt.add(1e-200, *squares))


def _holds(event: Statement) -> Symbol:
    def of_one(each: Comparison) -> Symbol:
        return {">": pt.gt, ">=": pt.ge, "==": pt.eq}[each.relation](each.margin, 0.0)

    return folded(event, of_one, lambda x: pt.all(pt.stack(x)), lambda x: pt.any(pt.stack(x)))


def _soft_wall(event: Statement, sds: dict[Symbol, float], steepness: Symbol) -> Symbol:
    """Return the log of a factor that is 1 with no steepness, and tends to the event's indicator."""

    def of_one(each: Comparison) -> Symbol:
        margin = 0.5 - abs(each.margin) if each.relation == "==" else each.margin
        return math.log(2) - pt.softplus(-steepness * margin / sds[each.margin])

    def of_any(parts: list[Symbol]) -> Symbol:
        return pt.logsumexp(pt.stack(parts)) - math.log(len(parts))

    return folded(event, of_one, lambda parts: pt.add(0.0, *parts), of_any)
