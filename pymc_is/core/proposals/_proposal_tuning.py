"""Judging proposals on one common sample, which reaches much further than any of them.

A proposal q gives the average of g a second moment of ``integral (p g)**2 / q``. Its own draws
cannot estimate that, as the integrand is largest where q is smallest. So the integral is taken over
draws from a *reference*: the target's shape, blown up by factors of up to 10**12. One sample for
all the candidates also makes their scores a smooth function of their parameters. The least
score is found on the unit cube: by a grid, and then by a simplex from its best point.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import optimize

from pymc_is.core._particles import draw_weighted, finite_or_zero
from pymc_is.core._protocols import Array, Proposal, Rng, Target
from pymc_is.core._thresholds import MAX_UNSEEN_VARIANCE, MIN_VARIANCE_TERMS, UNSEEN_SHARE
from pymc_is.core.mixtures._defensive import DefensiveMixture
from pymc_is.core.mixtures._fit import fit_to_draws
from pymc_is.core.mixtures._student_t import sobol
from pymc_is.core.weights._log_weights import effective_size, log_mean_exp, normalize, scaled
from pymc_is.core.weights._resampling import resample

_STRETCHES = np.array([1, 2, 4, 10, 30, 1e2, 1e3, 1e4, 1e6, 1e8, 1e10, 1e12])
_SHARES = np.array([16, 8, 4, 3, 2, 2, 1, 1, 1, 1, 1, 1]) / 41
#: Points that carry less than this share of an integral are left out.
_NOTHING = 1e-100
_PILOT = 8192
#: The search stays this far inside the cube, whose faces may be invalid, such as a scale of zero.
_INSET = 1e-4

#: Takes ``(n, size)`` points and their log weights, and returns the ``(n,)`` function to average.
Integrand = Callable[[Array, Array], Array]


class TermVariance(NamedTuple):
    """The log variance of one term of an average, and whether it is really infinite."""

    log_variance: float
    infinite: bool

    @property
    def sd(self) -> float:
        """The standard deviation."""
        return math.inf if self.infinite else math.exp(min(self.log_variance / 2, 700))


class _Average:
    """The average of `values` under a target, as seen from points with these log weights."""

    def __init__(self, log_weight: Array, log_target: Array, values: Array) -> None:
        weight, log_z = normalize(log_weight), log_mean_exp(log_weight)
        part = weight * np.abs(values)
        share = part / (part.sum() or 1.0)
        self._rows = rows = np.argsort(share)[np.count_nonzero(share <= _NOTHING) :]
        self._share = share[rows]
        self._unseen = int(np.searchsorted(np.cumsum(self._share), UNSEEN_SHARE))
        self._log_terms = np.log(part[rows]) + np.log(np.abs(values[rows]))
        self._log_terms += log_target[rows] - log_z
        self._mean = float(weight @ values)

    def spread(self, log_density: Array, surplus: float) -> TermVariance:
        """Judge a proposal. `surplus` is by how much this sample overstates its mass."""
        log_density = log_density[self._rows]
        gap = log_density == -np.inf
        missed = float(self._share[gap].sum())
        if not len(gap) or missed > 1e-9:
            return TermVariance(1e4 * (1 + missed), True) if len(gap) else TermVariance(-1e4, False)
        terms, top = scaled(np.where(gap, -np.inf, self._log_terms - log_density))
        log_second = top + math.log(terms.sum())
        fit = math.exp(2 * math.log(abs(self._mean)) - log_second) if self._mean else 0.0
        # Near a perfect proposal the error of the second moment is minus that of the mass.
        relative = max(1 - fit + surplus * min(fit, 1.0) ** 3, 1e-16)
        remote = terms[: self._unseen].sum() > MAX_UNSEEN_VARIANCE * terms.sum()
        infinite = remote or terms.sum() ** 2 < MIN_VARIANCE_TERMS * (terms @ terms)
        return TermVariance(log_second + math.log(relative), bool(infinite))


class CommonSample:
    """About `draws` draws that cover the target, its tails, and where `integrand` matters.

    `starts` are normalised proposals, the first of which is close to the target.

    Attributes
    ----------
    ess : float
        The effective size of the sample, for the target.
    blank : bool
        Whether every term of the average is zero.
    """

    def __init__(
        self,
        target: Target,
        starts: Sequence[Proposal],
        integrand: Integrand | None,
        self_normalized: bool,
        draws: int,
        rng: Rng,
        threads: int = 1,
    ) -> None:
        self._target, self._threads, self._rng = target, threads, rng
        self._integrand, self._centred = integrand, self_normalized
        self._seed, self._draws = int(rng.integers(2**63)), draws
        parts, shares = list(starts), [1.0, *[1 / len(starts)] * (len(starts) - 1)]
        for focused in (False, True, True)[: 3 if integrand else 1]:
            points, log_weight, values = self._draw(DefensiveMixture(parts, shares), _PILOT)
            weight = normalize(log_weight) * (np.abs(values) if focused else 1.0)
            if weight.any() and (wide := self._widened(points, weight)) is not None:
                parts.append(wide)
                shares.append(2.0)
        reference = DefensiveMixture(parts, shares)
        points, log_weight, values = self._draw(reference, draws)
        self._points, self._terms = points, target.terms(points, threads)
        log_target = self._terms.sum(axis=1)
        self._log_volume = log_weight - log_target - math.log(draws)  # what each point stands for
        log_weight = log_weight + math.log(len(points) / draws)
        self.ess, self._log_z = effective_size(log_weight), log_mean_exp(log_weight)
        self.blank = integrand is not None and not values.any()
        self._weights = _Average(log_weight, log_target, np.ones(len(points)))
        self._average = _Average(log_weight, log_target, values) if integrand else None

    def _draw(self, proposal: Proposal, n: int) -> tuple[Array, Array, Array]:
        """Return the draws at which the target has density, their log weights and the integrand."""
        weighed = draw_weighted(self._target, proposal, self._rng, n, self._threads, qmc=True)
        points, log_weight = weighed.particles.points, weighed.log_weight
        normalize(log_weight)  # raises if every weight is zero
        points, log_weight = points[log_weight > -np.inf], log_weight[log_weight > -np.inf]
        values, near = np.zeros(len(points)), log_weight > log_weight.max() - 500
        if self._integrand is not None:
            values[near] = self._integrand(points[near], log_weight[near])
            if self._centred:
                values[near] -= normalize(log_weight) @ values
        return points, log_weight, values

    def _widened(self, points: Array, weight: Array) -> Proposal | None:
        """Fit a mixture to weighted points, and add stretched copies of its components."""
        weight = np.minimum(weight, np.sort(weight[weight > 0])[-20:][0])
        rows, copies = np.unique(resample(self._rng, weight, 2000), return_counts=True)
        if len(rows) < 20:
            return None
        order = self._rng.permutation(len(rows))
        chosen, weight = points[rows[order]], copies[order] / 2000
        fitted = fit_to_draws(self._rng, self._target, chosen, weight, self._threads)
        if not fitted.size:
            return fitted
        layers = tuple(
            component._replace(shape=component.shape.times(stretch))
            for stretch in _STRETCHES
            for component in fitted.components
        )
        return replace(fitted, components=layers, shares=np.outer(_SHARES, fitted.shares).ravel())

    def _share_inside(self, proposal: Proposal) -> float:
        """Return the share of a proposal's draws at which the target has density."""
        for n in (min(2048, self._draws), self._draws):
            rng = np.random.default_rng(self._seed)
            weighed = draw_weighted(self._target, proposal, rng, n, self._threads)
            share = float(np.mean(weighed.log_weight > -np.inf))
            if share == 1:
                break
        return max(share, 0.5 / n)

    def judge(self, proposal: Proposal) -> tuple[TermVariance, TermVariance | None]:
        """Return the spread of the weights over their mean, and of one term of the average."""
        with np.errstate(all="ignore"):
            log_density = finite_or_zero(proposal.log_density(self._points, self._terms))
            log_mass = float(np.logaddexp.reduce(log_density + self._log_volume))
            inside, surplus = self._share_inside(proposal), 0.0
            if proposal.normalized:
                surplus = float(np.clip(np.exp(log_mass) - inside, -0.1, 0.1))
            elif log_mass > -math.inf:
                log_density = log_density - log_mass + math.log(inside)
            weights = self._weights.spread(log_density, surplus)
            if self._average is None:
                return weights, None
            log_variance, infinite = self._average.spread(log_density, surplus)
        if self._centred:  # it divides by the mean weight, so that needs a variance too
            return weights, TermVariance(log_variance, infinite or weights.infinite)
        return weights, TermVariance(log_variance + 2 * self._log_z, infinite)


def starting_grid(rng: Rng, size: int, count: int | None) -> Array:
    """Return about `count` points that fill the cube: a lattice, or Sobol points beyond 3 axes."""
    count = count or min(24 * size, 128)
    if size > 3:
        return sobol(rng, count, size).clip(_INSET, 1 - _INSET)
    side = max(math.ceil(count ** (1 / size) - 1e-9), 2)
    return np.array(list(product((np.arange(side) + 0.5) / side, repeat=size)))


def refine(objective: Callable[[Array], float], grid: Array) -> None:
    """Evaluate `objective` on `grid`, then close in on its minimum. The caller keeps the record."""
    start, size = grid[np.argmin([objective(point) for point in grid])], grid.shape[1]
    step = 0.5 / len(grid) ** (1 / size) * np.where(start < 0.5, 1, -1)

    def walled(point: Array) -> float:
        # Clipping alone would flatten the simplex against a face, which it could never leave.
        inside = point.clip(_INSET, 1 - _INSET)
        return objective(inside) + 10 * float(np.abs(point - inside).sum())

    options = {
        "initial_simplex": np.vstack([start, start + np.diag(step)]),
        "xatol": 2e-3,
        "fatol": math.inf,
        "maxfev": 20 * size * (size + 1),
    }
    optimize.minimize(walled, start, method="Nelder-Mead", options=options)
