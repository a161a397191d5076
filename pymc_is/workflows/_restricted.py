"""The mass that the posterior, or the prior, has where a hypothesis holds.

An equality is a thin normal slab about its zeros. The ratio of the two masses in it is the mean of
the marginal likelihood there, which tends to its value at zero as the slab narrows, on an edge too.
"""

import math
from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt

from pymc_is._compat._state import building_graphs
from pymc_is.compiler import Setting
from pymc_is.core._protocols import Array
from pymc_is.core._thresholds import MIN_ESS
from pymc_is.core.paths._follow import FEWEST_WEIGHTED, ROUGH, ErrorGoal, Neighbour
from pymc_is.core.paths._log_ratio import LogRatio
from pymc_is.model._graph_utils import Symbol, plain
from pymc_is.model._ranges import value_range
from pymc_is.model._statements import Hypothesis
from pymc_is.model._variant import ModelVariant
from pymc_is.workflows._alteration import Alteration
from pymc_is.workflows._inquiry import Inquiry
from pymc_is.workflows._neighbourhood import Neighbourhood
from pymc_is.workflows._walls import Walls, soft_walls

#: A slab's width, over the distance in which the likelihood changes by about a factor of e. Within
#: the support, the bias is half its square. On an edge it may be the width itself.
_WIDTH, _WIDTH_ON_EDGE = 0.02, 0.001
#: The inverse width of the slab that checks the usual one.
WIDER = 0.25
#: The share of the tolerance that the fit's own error may be, where it does not cancel.
_FIT_SHARE = 0.85


class Masses(NamedTuple):
    """The log mass in a hypothesis, and in the complement of its event, over that of the whole."""

    inside: LogRatio
    outside: LogRatio


class Restricted:
    """Some hypotheses in the posterior or in the prior, under any `alteration` of the model.

    Each has its knobs in the setting: the inverse width of its slab, and then the steepness of a
    wall for each margin. The alteration's numbers follow.
    """

    def __init__(
        self,
        inquiry: Inquiry,
        hypotheses: Sequence[Hypothesis],
        is_prior: bool,
        alteration: Alteration | None,
    ) -> None:
        self._inquiry, self._home = inquiry, alteration.home if alteration else np.empty(0)
        ends = np.cumsum([0, *(1 + len(each.margins) for each in hypotheses)]).tolist()
        self._slabs, self._count = dict(zip(map(id, hypotheses), ends, strict=False)), ends[-1]
        setting, compiled = Setting.of(np.r_[np.zeros(self._count), self._home]), inquiry.compiled
        needed = compiled.graph.parents([x for h in hypotheses for x in (*h.zeros, *h.margins)])
        with building_graphs():
            changes = alteration.changes(setting[self._count :]) if alteration else {}
            without = inquiry.beside_prior(needed) if is_prior else inquiry.leaves(needed)
            variant = ModelVariant(compiled.model, changes, without)
            for each, first, stop in zip(hypotheses, ends, ends[1:], strict=False):
                if each.zeros:
                    self._add_slab(variant, each.zeros, setting[first], first)
                if each.margins:
                    sds = _spreads(inquiry, each.margins)[1]
                    margins = variant.used(pt.stack(each.margins)) / sds
                    variant.add(f"margins {first}", margins)
                    walls = soft_walls(margins, setting[first + 1 : stop])
                    variant.add(f"walls {first}", walls, is_potential=True)
            built = variant.built()
        self._near = near = Neighbourhood(inquiry, built, setting, is_prior)
        if alteration:
            guess = alteration.guess(near.joint, inquiry)
            near.family.joint_guess = lambda a, b: guess(a[self._count :], b[self._count :])
        self._follower = near.whole if any(each.event for each in hypotheses) else near.reduced

    def _add_slab(
        self, variant: ModelVariant, zeros: Sequence[Symbol], knob: Symbol, place: int
    ) -> None:
        inquiry, one = self._inquiry, pt.constant(np.float64(1))
        (middle, sd), is_edge = _spreads(inquiry, zeros), [0.0 in value_range(x) for x in zeros]
        widths = np.where(is_edge, _WIDTH_ON_EDGE, _WIDTH) * sd / (1 + np.linalg.norm(middle / sd))
        slopes = [
            one if edge else _slope(inquiry, x) for x, edge in zip(zeros, is_edge, strict=True)
        ]
        local = variant.used(pt.stack(slopes) / _spreads(inquiry, slopes)[0])
        offsets = variant.used(pt.stack(zeros)) / widths
        variant.add(f"offsets {place}", offsets)
        log_slab = -pt.sum((knob * offsets / local) ** 2) / 2
        log_slab -= pt.minimum(knob / WIDER, 1) * pt.sum(pt.log(local))
        variant.add(f"slab {place}", pt.where(knob > 0, log_slab, 0.0), is_potential=True)

    def _setting(self, hypothesis: Hypothesis, context: Array | None, slab: float) -> Array:
        knobs = np.zeros(self._count)
        knobs[self._slabs[id(hypothesis)]] = slab if hypothesis.zeros else 0.0
        return np.r_[knobs, self._home if context is None else context]

    def _reach(self, setting: Array, precision: ErrorGoal) -> Neighbour:
        """Return a member, from a station with like knobs if there is one."""

        def distance(own: Array) -> tuple[float, ...]:
            on, wanted = own[: self._count] != 0, setting[: self._count] != 0
            gaps = abs(own - setting)
            return (on & ~wanted).sum(), (wanted & ~on).sum(), gaps[self._count :].sum(), gaps.sum()

        start = min(self._follower.stations, key=lambda station: distance(station.setting))
        return self._follower.reach(setting, precision, start)

    def _evaluated(self, name: str, setting: Array, points: Array) -> Array:
        self._near.family.at(setting)
        with np.errstate(all="ignore"):
            return self._near.joint.constrain(points, [name], self._inquiry.run.cores)[name]

    def masses(
        self, hypothesis: Hypothesis, context: Array | None, slab: float, spent: float = math.inf
    ) -> Masses:
        """Return those of a hypothesis, whose slab may be widened to one over `slab`.

        With a slab, they are right but for a constant, which the posterior and the prior share.
        They get the variance that the error `spent` on the other side leaves, or at least half.
        """
        near, first = self._near, self._slabs[id(hypothesis)]
        precision = self._inquiry.precision(near.family.target.seconds)
        precision = precision.times(math.sqrt(1 - min(0.5, (spent / precision.aim) ** 2)))
        whole = within = self._reach(self._setting(hypothesis, context, 0.0), precision)
        setting = self._setting(hypothesis, context, slab)
        if hypothesis.zeros:
            within = self._reach(setting, precision)
        found = [within.log_z - whole.log_z] * 2
        if hypothesis.event:
            margins = partial(self._evaluated, f"margins {first}", setting)
            walls = Walls(near, setting, first + 1, hypothesis.margins, margins)
            shares = walls.shares(hypothesis.event, within, precision)
            found = [each + share for each, share in zip(found, shares, strict=True)]
        return Masses(*near.sharpened(found, _FIT_SHARE * self._inquiry.tolerance))

    def offset(self, hypothesis: Hypothesis, slab: float) -> float:
        """Return how far from its zeros the draws in a slab typically lie, in its least widths."""
        setting = self._setting(hypothesis, None, slab)
        found = self._reach(setting, ErrorGoal(ROUGH, ROUGH))
        if not len(found.points):
            return math.nan
        points = found.draws(self._inquiry.run.rng(), MIN_ESS)
        points = self._near.completed(self._follower, setting, points)
        offsets = self._evaluated(f"offsets {self._slabs[id(hypothesis)]}", setting, points)
        return float(np.median(np.abs(offsets).max(axis=1)))


def _spreads(inquiry: Inquiry, values: Sequence[Symbol]) -> tuple[Array, Array]:
    """Return the posterior median of each of some scalars, and a robust sd."""
    graph, points = inquiry.compiled.graph, inquiry.points
    function = graph.point_function(graph.of_values([pt.stack(values)]))
    with np.errstate(all="ignore"):
        [found] = function(points[:: max(len(points) // FEWEST_WEIGHTED, 1)])
    low, middle, high = np.quantile(np.nan_to_num(found), [0.16, 0.5, 0.84], axis=0)
    return middle, np.where(high > low, (high - low) / 2, 1.0)


def _slope(inquiry: Inquiry, value: Symbol) -> Symbol:
    """Return about how fast a value changes with the unconstrained coordinates.

    A slab that is this wide in the value is evenly thick in them. Any width has the same limit.
    """
    graph, squares = inquiry.compiled.graph, []
    for name in graph.parents([value]):
        rv = graph.sites[name].rv
        (low, high), [own] = value_range(rv), (x.slice for x in graph.variables if x.name == name)
        unit = np.float64(inquiry.points[:FEWEST_WEIGHTED, own].std(axis=0).mean())
        unit *= 1.0 if math.isinf(low) else plain(rv) - low
        unit *= 1.0 if math.isinf(high) else high - plain(rv)
        unit /= 1.0 if math.isinf(high - low) else high - low
        with suppress(Exception):  # an Op without a gradient may say so with any error
            squares.append(pt.sum((unit * plain(pt.grad(value, rv))) ** 2))
    return pt.sqrt(pt.add(np.float64(1e-200), *squares))
