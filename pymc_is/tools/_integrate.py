"""Integrals and volumes of plain functions."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from pymc_is._checks import check_count
from pymc_is.core._particles import batch_size
from pymc_is.core._protocols import Array
from pymc_is.core.errors._codes import Problem
from pymc_is.core.errors._estimate import Estimate, warn_unreliable, with_problems
from pymc_is.core.errors._streaming import RunningMean, WeightMoments
from pymc_is.core.estimators._integration import integral_estimate, volume_estimate
from pymc_is.proposals._distribution import Distribution, as_distribution
from pymc_is.runtime._run import RandomSeed, seed_sequence

_LOG_LARGEST = math.log(np.finfo(float).max)


def integrate(
    h: Callable[[Array], Any],
    proposal: Any,
    draws: int = 100_000,
    *,
    bounds: Any = None,
    random_seed: RandomSeed = None,
) -> Estimate:
    """Estimate the integral of `h`, which may change sign, as the mean of ``h(x) / q(x)``.

    The integral runs over the support of the proposal q. For a discrete proposal it is a sum.
    Memory does not grow with `draws`.

    Parameters
    ----------
    h : callable
        Takes a batch of n points, ``(n,)`` or ``(n, dim)``, and returns their ``(n,)`` values, not
        logs. It is called many times.
    proposal : PyMC ``.dist()`` or frozen SciPy distribution
        Its shape is that of one point. The best one is in proportion to ``abs(h)``.
    draws : int
        The number of points.
    bounds : (low, high), or one such pair for each axis, optional
        Limits the integral to a box, whose ends may be infinite. `h` sees only points inside.
    random_seed : int, sequence of int or Generator, optional

    Returns
    -------
    Estimate
        It is judged by the tail of its own terms, and ``ess`` is their effective number.
        ``details`` holds its ``variance``, and the ``running`` figures that `plot_running` draws.

    Warns
    -----
    ReliabilityWarning
        If the terms are too few or heavy-tailed, or the proposal cannot reach all of `bounds`.

    Examples
    --------
    >>> import numpy as np, pymc as pm, pymc_is as pmis
    >>> found = pmis.integrate(np.sin, pm.Uniform.dist(0, np.pi), random_seed=1)
    >>> round(found.value, 1)
    2.0
    """
    _check_callable("h", h)
    draws, rng = check_count("draws", draws), np.random.default_rng(seed_sequence(random_seed))
    source = as_distribution(proposal)
    box = None if bounds is None else _box_for(source, bounds)
    mean, sizes, lost = RunningMean(draws), WeightMoments(), 0
    for n in _batches(draws, math.prod(source.shape)):
        x = source.draw(rng, n)
        log_density = source.logp(x)
        # A density can round to zero, or to infinity, at its own draw. No term can be formed there.
        counted = np.isfinite(log_density)
        lost += n - int(counted.sum())
        if box is not None:
            counted &= ((box[0] <= x) & (x <= box[1])).reshape(n, -1).all(axis=1)
        log_size, sign = np.full(n, -np.inf), np.zeros(n)
        if counted.any():
            values = _call("h", h, x[counted])
            with np.errstate(divide="ignore"):
                log_size[counted] = np.log(np.abs(values)) - log_density[counted]
            sign[counted] = np.sign(values)
        if log_size.max() > _LOG_LARGEST - 20:
            raise OverflowError(
                f"h over the proposal's density reaches exp({log_size.max():.0f}), beyond floating "
                "point. Rescale h, or write it as a PyMC model and use log_normalizer."
            )
        mean.add(sign * np.exp(log_size))
        sizes.absorb(WeightMoments(log_size))
    estimate = integral_estimate(mean, sizes, lost)
    if box is not None and ((box[0] < source.support[0]) | (box[1] > source.support[1])).any():
        problem = Problem(
            "support",
            "The proposal's support does not cover all of bounds, so the integral leaves a region "
            "out. Use a proposal with a wider support.",
        )
        estimate = with_problems(estimate, [problem])
    warn_unreliable(estimate.problems)
    return estimate


def volume(
    inside: Callable[[Array], Any],
    bounds: Any,
    draws: int = 100_000,
    *,
    random_seed: RandomSeed = None,
) -> Estimate:
    """Estimate the volume of a region from the share of uniform points in a box that hit it.

    Memory does not grow with `draws`.

    Parameters
    ----------
    inside : callable
        Takes a batch of points, ``(n, dim)``, and returns ``(n,)`` booleans. It is called many
        times.
    bounds : sequence of (low, high)
        The finite ends of the box along each axis. With one bare pair, the batch is ``(n,)``.
    draws : int
        The number of points.
    random_seed : int, sequence of int or Generator, optional

    Returns
    -------
    Estimate
        ``details`` holds the ``hits``, the estimate's ``variance`` from the sample and its
        ``plugin_variance``, ``box**2 p (1 - p) / n``, a one-sided 95% ``upper_bound``, and the
        ``running`` figures that `plot_running` draws. If no point hits, or all do, ``se`` is such
        that the 95% interval reaches as far as the exact binomial one.

    Warns
    -----
    ReliabilityWarning
        If fewer than 10 points hit.

    Examples
    --------
    >>> import pymc_is as pmis
    >>> disc = pmis.volume(lambda x: (x**2).sum(axis=1) < 1, [(-1, 1), (-1, 1)], random_seed=1)
    >>> round(disc.value)
    3
    """
    _check_callable("inside", inside)
    draws, rng = check_count("draws", draws), np.random.default_rng(seed_sequence(random_seed))
    low, high = _ends(bounds)
    if not np.isfinite([low, high]).all():
        raise ValueError(
            "bounds must be finite, as an infinite box has no uniform distribution. For an "
            "unbounded region use integrate(inside, proposal)."
        )
    with np.errstate(over="ignore"):
        box = float(np.prod(high - low))
    if not 0 < box < math.inf:
        raise ValueError("The volume of the box in bounds is beyond floating point. Rescale it.")
    mean, hits = RunningMean(draws), 0
    for n in _batches(draws, low.size):
        values = _call("inside", inside, low + (high - low) * rng.random((n, *low.shape)))
        other = (values != 0) & (values != 1)
        if other.any():
            raise ValueError(
                f"inside must return True or False for each point, not {values[other][0]:g}. To "
                "integrate a function, use integrate."
            )
        mean.add(values)
        hits += int(values.sum())
    estimate = volume_estimate(mean, hits, box)
    warn_unreliable(estimate.problems)
    return estimate


def _batches(draws: int, size: int) -> Iterator[int]:
    """Yield batch lengths. A short one comes first: on a square batch, swapped axes would pass."""
    most, first = batch_size(size), min(draws, 101 if size != 101 else 103)
    yield first
    for start in range(first, draws, most):
        yield min(most, draws - start)


def _check_callable(name: str, function: Any) -> None:
    if not callable(function):
        kind = type(function).__name__
        raise TypeError(f"{name} must be a function of a batch of points, not a {kind}.")


def _call(name: str, function: Callable[[Array], Any], x: Array) -> Array:
    """Return the ``(n,)`` finite values of a user's function, which may change its own copy."""
    n = len(x)
    try:
        with np.errstate(all="ignore"):
            returned = function(x.copy())
    except Exception as error:
        error.add_note(f"{name} must be vectorised: it was given a batch of shape {x.shape}.")
        raise
    values = np.ma.filled(returned * 1.0, np.nan) if np.ma.isMaskedArray(returned) else returned
    values = np.asarray(values)
    if values.dtype.kind not in "biuf":
        kind = type(returned).__name__ if values.dtype == object else values.dtype.name
        raise TypeError(f"{name} must return a NumPy array of real numbers, not {kind}.")
    if values.shape != (n,) and not values.shape == x.shape == (n, 1):
        raise ValueError(
            f"{name} must return one value for each point, of shape ({n},), but for a batch of "
            f"shape {x.shape} it returned shape {values.shape}."
        )
    values = values.reshape(n).astype(np.float64)
    for label, bad in (("NaN", np.isnan(values)), ("an infinite value", np.isinf(values))):
        if bad.any():
            point = np.array2string(np.asarray(x[bad.argmax()]), precision=6, threshold=8)
            raise ValueError(
                f"{name} returned {label} at {bad.sum()} of {n} points, such as {point}."
            )
    return values


def _ends(bounds: Any) -> tuple[Array, Array]:
    """Return the lower and upper ends of a box: scalars for a bare pair, and else ``(dim,)``."""
    try:
        pairs = np.array(bounds, dtype=np.float64)
    except (TypeError, ValueError):
        pairs = np.empty(0)
    if pairs.ndim not in (1, 2) or pairs.shape[-1] != 2 or not pairs.size:
        raise ValueError(
            "bounds must be a (low, high) pair of numbers for each axis, such as [(0, 1), (-2, 2)]."
        )
    for axis, (low, high) in enumerate(pairs.reshape(-1, 2)):
        if not low < high:
            fault = "reversed" if low > high else "equal" if low == high else "NaN"
            raise ValueError(
                f"The bounds of axis {axis}, ({low:g}, {high:g}), are {fault}: low must be below "
                "high."
            )
    return pairs[..., 0], pairs[..., 1]


def _box_for(source: Distribution, bounds: Any) -> tuple[Array, Array]:
    low, high = _ends(bounds)
    if low.size > 1 and low.shape != source.shape[-1:]:
        raise ValueError(
            f"bounds has {low.size} axes, but a point of the proposal has shape {source.shape}."
        )
    return (np.ceil(low), np.floor(high)) if source.discrete else (low, high)
