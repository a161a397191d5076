"""Fitting a mixture to weighted points.

Candidates are fitted to one set of points and judged on another. The second set also fixes how
wide and how heavy-tailed each candidate is, which undoes the optimism of a fit to few points.
"""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from pymc_is.core._protocols import Array, Rng, Target
from pymc_is.core.mixtures._categorical import Categorical, fit_categorical
from pymc_is.core.mixtures._covariance import diagonal, shape_from_points, shape_from_scores
from pymc_is.core.mixtures._noncentring import CENTRED, Noncentring, fit_noncentring
from pymc_is.core.mixtures._student_t import Component, StudentTMixture, lightest_dof, log_student
from pymc_is.core.weights._resampling import resample

MOST_COMPONENTS = 48
_FITTING_DOF = 8.0
_MOST_FITTED = 8000
#: The most coordinates of a variable whose elements may be the log scales of others.
_MOST_SCALES = 4


class Sample(NamedTuple):
    """Points with weights that sum to 1, and maybe the gradient of the log density at each.

    `worth` is the share of the weights' ESS that is left once dependence is allowed for.
    """

    points: Array
    weight: Array
    score: Array | None = None
    worth: float = 1.0

    @property
    def draws(self) -> float:
        """The number of independent draws that the sample is worth."""
        return self.worth / float(self.weight @ self.weight)

    def take(self, rows: Array) -> "Sample":
        """Return the points `rows`, which must have some weight."""
        score = None if self.score is None else self.score[rows]
        weight = self.weight[rows]
        return Sample(self.points[rows], weight / weight.sum(), score, self.worth)

    def with_scores(self, target: Target, threads: int) -> "Sample":
        """Add the gradient of `target`, with zero where it is not finite."""
        score = target.gradient(self.points, np.ones(len(target.term_names)), threads)[1]
        return self._replace(score=np.where(np.isfinite(score), score, 0.0))


class MixtureFit(NamedTuple):
    """A mixture, and its mean log density on held-out points less a small charge for its size."""

    mixture: StudentTMixture
    merit: float
    scored: bool = False


class Fitter:
    """Makes candidates from `train` and judges them on `test`, all behind one `noncentring`."""

    def __init__(
        self, train: Sample, test: Sample, discrete: Array, noncentring: Noncentring = CENTRED
    ) -> None:
        score = None if train.score is None else noncentring.carry(train.points, train.score)
        train = train._replace(points=noncentring.forward(train.points), score=score)
        self.train, self.discrete, self._noncentring = train, discrete, noncentring
        self.test = test._replace(points=noncentring.forward(test.points))
        self._x = train.points[:, ~discrete] if discrete.any() else train.points
        # Quartiles of evenly picked points: a start that wild outliers cannot spoil.
        marks = np.searchsorted(np.cumsum(train.weight), (np.arange(65) + 0.5) / 65)
        ordered = np.sort(self._x[marks.clip(max=len(self._x) - 1)], axis=0)
        self._centre, spread = ordered[32], (ordered[48] - ordered[16]) / 1.35
        for fallback in (ordered[-1] - ordered[0], 1e-3 * np.abs(self._centre), 1e-3):
            spread = np.where(spread > 0, spread, fallback)
        self._spread = spread
        self._floor = np.maximum(1e-8 * spread, 1e-15 * np.abs(self._centre))

    def affords(self, components: int) -> bool:
        """Say whether there are points enough for so many components."""
        needed = components * (10 + len(self._centre) / 2)
        return components <= MOST_COMPONENTS and self.train.draws >= needed

    def single(self, scored: bool | None = None) -> MixtureFit:
        """Fit one component: with the scores, without, or by default whichever is better."""
        fits, score = [], self.train.score
        if score is not None and scored is not False:
            with suppress(np.linalg.LinAlgError):
                fits.append(self.judge(self._from_scores(score))._replace(scored=True))
        if not (scored and fits):
            rough = Component(self._centre, diagonal(self._spread))
            fits.append(
                self.warm(StudentTMixture((rough,), np.ones(1), _FITTING_DOF, self.discrete), 2)
            )
        return best(*fits)

    def fresh(self, rng: Rng, components: int, rounds: int) -> MixtureFit:
        """Fit `components` components from a k-means start."""
        values = self.train.points[:, self.discrete]
        values = (values - values.mean(axis=0)) / np.maximum(values.std(axis=0), 0.5)
        features = np.hstack([np.arcsinh((self._x - self._centre) / self._spread / 2) * 2, values])
        label = _k_means(rng, features, self.train.weight, components)
        membership = np.eye(components)[label]
        return self.judge(self._improve(self._maximize(membership, membership), rounds))

    def warm(self, mixture: StudentTMixture, rounds: int) -> MixtureFit:
        """Fit starting from `mixture`."""
        return self.judge(self._improve(mixture, rounds))

    def _improve(self, mixture: StudentTMixture, rounds: int) -> StudentTMixture:
        """Run expectation-maximisation for Student-t components."""
        for _ in range(rounds):
            found = mixture.locate(self.train.points)
            dof = min(mixture.dof, 4 * _FITTING_DOF)
            pull = (dof + mixture.size) / (dof + found.distance)
            mixture = self._maximize(found.membership, found.membership * pull)
        return mixture

    def _maximize(self, membership: Array, pull: Array) -> StudentTMixture:
        weight, components, shares = self.train.weight, [], []
        mass = weight @ membership
        for index in np.flatnonzero(mass > 0):
            own = weight * membership[:, index] / mass[index]
            count = self.train.worth / float(own @ own)
            if (count < 2 or mass[index] < 1e-4) and index != mass.argmax():
                continue
            rows = np.flatnonzero(own > 1e-5 * own.max()) if len(mass) > 1 else slice(None)
            x, held = self._x[rows], weight[rows] * pull[rows, index] + 1e-300
            held /= held.sum()
            mean = held @ x
            shape = shape_from_points(x - mean, held, count, self._floor)
            categorical = self._categorical(own, count)
            components.append(Component(mean, shape.times(math.sqrt(1 + 3 / count)), categorical))
            shares.append(mass[index] + 0.02 / len(mass))
        dof = max(_FITTING_DOF, len(self._centre) / 2)
        return StudentTMixture(
            tuple(components), np.array(shares) / sum(shares), dof, self.discrete
        )

    def _from_scores(self, score: Array) -> StudentTMixture:
        # The estimate hardly depends on the weights, so flatter ones waste fewer points.
        weight = np.sqrt(self.train.weight)
        score = score[:, ~self.discrete]
        steep = np.abs(score * self._spread).max(axis=1)
        weight *= steep <= 10 * np.median(steep)
        weight /= weight.sum()
        mean, slope = weight @ self._x, weight @ score
        shape = shape_from_scores(self._x - mean, score - slope, weight, self._floor)
        mean = mean + shape.color(shape.pull(slope))
        component = Component(mean, shape, self._categorical(self.train.weight, self.train.draws))
        return StudentTMixture((component,), np.ones(1), _FITTING_DOF, self.discrete)

    def _categorical(self, weight: Array, count: float) -> Categorical | None:
        values = self.train.points[:, self.discrete]
        return fit_categorical(values, weight, count) if self.discrete.any() else None

    def judge(self, mixture: StudentTMixture) -> MixtureFit:
        """Set the width and tails of `mixture` on the held-out points, and score it there."""
        points, weight, size = self.test.points, self.test.weight, mixture.size
        mixture = replace(mixture, noncentring=self._noncentring)
        if size:
            found = mixture.locate(points)
            distance = found.distance[np.arange(len(points)), found.membership.argmax(axis=1)]
            dof, factor = _radial_law(distance, weight, size)
            widened = tuple(c._replace(shape=c.shape.times(factor)) for c in mixture.components)
            mixture = replace(mixture, components=widened, dof=dof)
        merit = float(
            weight @ (mixture.locate(points).log_density - self._noncentring.log_volume(points))
        )
        return MixtureFit(
            mixture, np.nan_to_num(merit, nan=-np.inf) - 0.04 * math.log(len(mixture.shares))
        )


def halves(n: int) -> Array:
    """Split a run's particles in two, by 0 and 1. Resampling keeps relatives next to each other."""
    return 2 * np.arange(n) // n


def best(*fits: MixtureFit) -> MixtureFit:
    """Return the fit of most merit."""
    return max(fits, key=lambda fit: fit.merit)


def _radial_law(distance: Array, weight: Array, size: int) -> tuple[float, float]:
    """Return the likeliest degrees of freedom and scale factor for squared distances."""
    dof = np.geomspace(2.5, lightest_dof(size), 7)[:, None]
    variance = np.full_like(dof, max(np.median(distance) / size, 1e-12))
    for _ in range(3):
        held = weight / (dof + distance / variance)
        variance = ((held @ distance) / held.sum(axis=1) / size).clip(1e-12, 1e12)[:, None]
    merit = (log_student(distance / variance, dof, size) - size / 2 * np.log(variance)) @ weight
    choice = int(np.argmax(merit))
    return float(dof[choice, 0]), math.sqrt(variance[choice, 0])


def _k_means(rng: Rng, features: Array, weight: Array, clusters: int) -> Array:
    """Label weighted points by a few rounds of k-means, seeded far apart."""
    centres, nearest = [], np.ones(len(features))
    for index in range(clusters):
        centres.append(features[resample(rng, weight * nearest + 1e-300, 1)[0]])
        distance = np.square(features - centres[-1]).sum(axis=1)
        nearest = np.minimum(nearest, distance) if index else distance
    means = np.array(centres)
    for _ in range(5):
        label = np.argmin(np.square(means).sum(axis=1) - 2 * features @ means.T, axis=1)
        held = np.eye(clusters)[label].T * weight
        means = (held @ features + 1e-12 * means) / (held.sum(axis=1, keepdims=True) + 1e-12)
    return label


def fitters(
    train: Sample,
    test: Sample,
    target: Target,
    noncentred: bool | None = None,
    from_zero: bool = False,
) -> list[Fitter]:
    """Return a non-centred fitter, if the scores call for one, or a centred; by default both.

    With `from_zero`, there may also be one whose offsets are from zero.
    """
    transforms = [CENTRED]
    if train.score is not None and noncentred is not False:
        weight = np.sqrt(train.weight) / np.sqrt(train.weight).sum()
        groups = np.searchsorted(
            [v.slice.stop for v in target.variables], np.arange(target.size), side="right"
        )
        fit = partial(fit_noncentring, train.points, train.score, weight, groups, ~target.discrete)
        transforms += filter(None, [fit()])
        scales = target.transformed & (np.bincount(groups)[groups] <= _MOST_SCALES)
        transforms += filter(None, [fit(scales)] if from_zero and scales.any() else [])
    return [
        Fitter(train, test, target.discrete, noncentring)
        for noncentring in transforms[-1 if noncentred else 0 :]
    ]


def _best_mixture(rng: Rng, train: Sample, test: Sample, target: Target) -> StudentTMixture:
    """Grow a non-centred mixture if one component is better so, and a centred one if it may win."""
    choices = fitters(train, test, target, from_zero=True)
    (centred, plain), *others = [(fitter, fitter.single()) for fitter in choices]
    fitter, single = max(others, key=lambda pair: pair[1].merit, default=(centred, plain))
    if single.merit <= plain.merit:
        return _grown(rng, centred, plain).mixture
    fit = _grown(rng, fitter, single)
    if plain.merit > fit.merit - 2 or len(fit.mixture.shares) > 1:
        fit = best(fit, _grown(rng, centred, plain))
    return fit.mixture


def _grown(rng: Rng, fitter: Fitter, fit: MixtureFit) -> MixtureFit:
    """Double the components until that fails to help: twice in few dimensions."""
    components, failures = 2, 0
    while failures < (2 if len(fitter.discrete) < 15 else 1) and fitter.affords(components):
        candidate = fitter.fresh(rng, components, 6)
        failures = 0 if candidate.merit > fit.merit else failures + 1
        fit, components = best(fit, candidate), 2 * components
    return fit


def fit_to_pools(
    rng: Rng, target: Target, pools: Sequence[Sequence[Sample]], scored: bool, threads: int
) -> StudentTMixture:
    """Merge each pool, each sample counting by its worth: the first to fit, the second to judge."""
    merged = []
    for pool, most in zip(pools, (_MOST_FITTED, _MOST_FITTED // 2), strict=True):
        points = np.concatenate([sample.points for sample in pool])
        weight = np.concatenate([sample.weight * sample.draws for sample in pool])
        draws = weight.sum()
        copies = np.bincount(resample(rng, weight, int(min(4 * draws + 20, most))))
        weight = copies[copies > 0] / copies.sum()
        worth = min(1.0, draws * float(weight @ weight))
        merged.append(Sample(points[np.flatnonzero(copies)], weight, None, worth))
    train, test = merged
    return _best_mixture(rng, train.with_scores(target, threads) if scored else train, test, target)


def fit_to_draws(
    rng: Rng, target: Target, points: Array, weight: Array, threads: int = 1
) -> StudentTMixture:
    """Fit a mixture to weighted points that come in order, such as the draws of a result."""
    side = np.arange(len(points)) * 16 // len(points) % 2
    whole = Sample(points, weight, worth=0.5)
    pools = [[whole.take(side == half)] for half in (0, 1)]
    scored = (~target.discrete).sum() > 20 and target.has_gradient
    with np.errstate(all="ignore"):
        return fit_to_pools(rng, target, pools, scored, threads)
