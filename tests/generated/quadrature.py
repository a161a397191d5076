"""Integrals over a few global variables, by the trapezoidal rule on their normal scores."""

import itertools

import numpy as np
from scipy import special

from tests.generated.priors import log_normal

ACCURACY = 0.002
FINENESSES = (1, 1.4, 2)
LARGEST_SCORE = 7.5
NEGLIGIBLE = 13  # below the peak of the log integrand
MOST_POINTS = 400_000


class GridError(Exception):
    """A grid is too coarse or too narrow for its integrand."""


def converged(reference):
    """Refine and widen the grids of a reference until two values in a row agree."""
    previous = np.inf
    for fineness in FINENESSES:
        value = reference(fineness)
        if abs(value - previous) < ACCURACY:
            return float(value)
        previous = value
    raise GridError("Finer grids still change the value.")


def integrate(log_likelihood, priors, fineness=1, points=15):
    """The log of the prior mean of a likelihood.

    `log_likelihood` gets the values by name. The continuous ones form an open mesh, and the
    discrete ones come one at a time. `points` is the least number of nodes on an axis.
    """
    continuous = {name: prior for name, prior in priors.items() if prior.continuous}
    discrete = {name: prior.atoms() for name, prior in priors.items() if not prior.continuous}
    count = 2 * int(points * fineness / 2) + 1
    terms = []
    failures = []
    for atoms in itertools.product(*discrete.values()):
        given = {name: np.asarray(value) for name, (value, _) in zip(discrete, atoms, strict=True)}
        with np.errstate(all="ignore"):
            value, failure = _integrate_box(log_likelihood, continuous, given, count)
        terms.append(value + sum(log_mass for _, log_mass in atoms))
        failures.append(failure)
    total = special.logsumexp(terms)
    for term, failure in zip(terms, failures, strict=True):
        if failure and not term < total - NEGLIGIBLE:
            raise GridError(failure)
    return total


def _integrate_box(log_likelihood, priors, given, count):
    """Return the log integral, and what is wrong with it, if anything."""
    if not priors:
        return float(log_likelihood(given)), None
    boxes = [(-LARGEST_SCORE, LARGEST_SCORE)] * len(priors)
    counts = [count] * len(priors)
    for _ in range(25):
        axes = [np.linspace(*box, size) for box, size in zip(boxes, counts, strict=True)]
        scores = np.ix_(*axes)
        values = {name: priors[name].at_scores(z) for name, z in zip(priors, scores, strict=True)}
        terms = log_likelihood(given | values) + sum(log_normal(z) for z in scores)
        peak = terms.max()
        if not np.isfinite(peak):
            return peak, "The integrand is not finite."
        masses = np.exp(terms - peak)
        value = peak + np.log(masses.sum() * np.prod([axis[1] - axis[0] for axis in axes]))
        margins = [np.moveaxis(masses, i, 0).reshape(n, -1).sum(1) for i, n in enumerate(counts)]
        fitted = [_fit_box(axis, margin) for axis, margin in zip(axes, margins, strict=True)]
        if fitted != boxes:
            boxes = fitted
            continue
        if any(max(margin[0], margin[-1]) > 1e-4 * margin.sum() for margin in margins):
            return value, "There is mass at the edge of the grid."
        coarse = [abs(2 * margin[::2].sum() / margin.sum() - 1) > 0.01 for margin in margins]
        if not any(coarse):
            return value, None
        counts = [2 * n - 1 if finer else n for n, finer in zip(counts, coarse, strict=True)]
        if np.prod(counts) > MOST_POINTS or max(counts) > 40 * count:
            break
    return value, "The grid did not settle."


def _fit_box(axis, margin):
    """Widen an axis where it cuts off mass, or else narrow it if most of it is empty."""
    lower, upper = axis[0], axis[-1]
    width = upper - lower
    cut = margin[[0, -1]] > 1e-4 * margin.sum()
    wider = (
        max(lower - width / 2, -LARGEST_SCORE) if cut[0] else lower,
        min(upper + width / 2, LARGEST_SCORE) if cut[1] else upper,
    )
    if wider != (lower, upper):
        return wider
    held = np.flatnonzero(margin > np.exp(-NEGLIGIBLE) * margin.max())
    first = axis[max(held[0] - 1, 0)]
    last = axis[min(held[-1] + 1, len(axis) - 1)]
    return (first, last) if last - first < 0.75 * width else (lower, upper)
