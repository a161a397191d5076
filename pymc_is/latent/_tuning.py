"""Make a plan ready: find where the global variables lie, and how hard to work on the rest.

No draw made here enters an estimate.
"""

import functools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pymc_is.core._protocols import Array, Proposal, Rng
from pymc_is.core._thresholds import MAX_INNER_VARIANCE, MAX_TUNED_VARIANCE
from pymc_is.core.methods._automatic import OnlyMode
from pymc_is.core.mixtures._laplace import Peak, climbed, is_only_peak
from pymc_is.core.mixtures._mode_search import ModeSearch
from pymc_is.latent._estimators import Effort
from pymc_is.latent._guards import NOT_SPLIT, SEVERAL_MODES, inner_variance, is_split, other_modes
from pymc_is.latent._marginal import MarginalModel
from pymc_is.latent._nodes import Unsuitable

#: By the size of the largest block, the numbers of points to try.
_LATTICES = {
    1: (6, 8, 12, 16, 24, 32, 48, 64, 128, 256, 1024),
    2: (34, 55, 89, 144, 233, 377, 987, 2584),
    3: (127, 251, 509, 1021, 2039, 4093),
}
_WIDTHS = (0.7, 1.1, 1.6, 2.3)
#: Draws, periods and steps.
_ANNEALING = (
    *((1, 0, 8), (1, 1, 8), (1, 2, 12), (1, 4, 12), (4, 2, 12), (2, 8, 16)),
    *((8, 4, 16), (4, 16, 24), (16, 16, 24)),
)
#: In seconds: what an evaluation costs beyond the target, and screening and searching in all.
_OVERHEAD, _SCREENING, _SEARCHING = 3e-5, 0.02, 0.2
#: The global values at which the conditional is tried.
_TRIED = 8


class Prepared(NamedTuple):
    """A marginal model that is ready, its mode if it has just one, and what was done."""

    marginal: MarginalModel
    mode: OnlyMode | None
    evaluations: int
    history: list[str]


def prepare(marginal: MarginalModel, prior: Proposal, rng: Rng, threads: int) -> Prepared:
    """Tune a marginal model, or raise `Unsuitable` if its conditionals are poor."""
    if not marginal.is_exact and marginal.discrete.all():
        raise Unsuitable(
            "unless they are normal or discrete, a continuous variable must stay global"
        )
    smooth = marginal.using(effort=_smooth_effort(marginal))
    with np.errstate(all="ignore"):
        drawn, best = _screened(smooth, prior, rng, threads)
        search, peak = ModeSearch(_started_at(smooth, best[0]), threads), None
        for start in best[:3] if marginal.size and not marginal.discrete.any() else ():
            if peak := climbed(search, start):
                break
        centre = peak.component.mean if peak else best[0]
        search.target = smooth = _started_at(smooth, centre)
        typical = _around(peak, search, rng) if peak else best[:_TRIED]
        salted = marginal.using(start=smooth.start, salt=int(rng.integers(2**52)))
        marginal, variance = tuned(salted, typical, rng, threads)
        count = int(np.clip(_SEARCHING / (50 * (marginal.size + 1) * smooth.seconds), 4, 16))
        is_alone = peak and is_only_peak(search, peak, np.vstack([best[:count], drawn[:count]]))
    history = [described(marginal, variance)]
    if peak and is_alone:
        history.append(f"A mode search from {2 * count} starts found one mode of the rest.")
    mode = OnlyMode(peak.mixture, marginal.seconds) if peak and is_alone else None
    return Prepared(marginal, mode, len(drawn) + search.evaluations, history)


def described(marginal: MarginalModel, variance: float) -> str:
    """Say what is integrated out, and how."""
    text, effort = "; ".join(marginal.integrator.phrases), marginal.effort
    text = f"{text[0].upper()}{text[1:]}. That leaves {marginal.size:,} global value(s)."
    if marginal.is_exact:
        return text
    work = f"{effort.draws} draw(s)"
    work += f", annealed in {effort.periods * effort.steps} steps" * (effort.periods > 0)
    return f"{text} With {work}, the log of that integral has an sd of {variance**0.5:.2g}."


def _smooth_effort(marginal: MarginalModel) -> Effort:
    """Return an effort at which the target is cheap and smooth, if a little wrong."""
    if marginal.integrator.method == "lattice":
        return next(_efforts(marginal))._replace(tolerance=1e-10)
    return Effort(tolerance=1e-14, spread=0)


def _screened(
    smooth: MarginalModel, prior: Proposal, rng: Rng, threads: int
) -> tuple[Array, Array]:
    """Return points of the prior that have some density: as they came, and best first."""
    count = int(np.clip(_SCREENING / smooth.seconds, 15, 1023))
    points = np.vstack([prior.draw(rng, count).points, np.zeros(smooth.size)])
    points = points[np.isfinite(points).all(axis=1)]
    log_p = ModeSearch(smooth, threads).log_density(points)
    if not (alive := log_p > -np.inf).any():
        raise Unsuitable("their integral came out as zero at every draw from the prior")
    return points[alive], points[alive][np.argsort(-log_p[alive])]


def _started_at(marginal: MarginalModel, point: Array) -> MarginalModel:
    if marginal.is_exact:
        return marginal
    return marginal.using(start=marginal.integrated(point[None], np.full(1, 0.5)).mode[0])


def _around(peak: Peak, search: ModeSearch, rng: Rng) -> Array:
    """Return rough draws from the target: those of a normal at the peak that are not far down."""
    mean, shape, _ = peak.component
    points = mean + shape.color(rng.standard_normal((_TRIED, len(mean))))
    is_fair = search.log_density(points) > peak.log_density - len(mean) - 4
    return np.where(is_fair[:, None], points, mean)


def _efforts(marginal: MarginalModel) -> Iterator[Effort]:
    conditional = marginal.integrator.conditional
    if marginal.is_exact or conditional is None:
        yield Effort()
    elif marginal.integrator.method == "annealing":
        yield from (Effort(*each) for each in _ANNEALING)
    else:
        size = int(conditional.coupling.sizes.max())
        yield from (Effort(n, generator=_korobov(n, size), tolerance=0.1) for n in _LATTICES[size])


@functools.cache
def _korobov(points: int, size: int) -> int:
    """Return the number whose powers generate the lattice with the least worst-case error."""
    if size == 1:
        return 1
    tried = np.arange(1, points // 2)[:: max(points // 400, 1), None, None]
    x = np.arange(points)[:, None] * tried ** np.arange(size) % points / points
    return int(
        tried.flat[np.prod(1 + 2 * np.pi**2 * (x * x - x + 1 / 6), axis=2).sum(axis=1).argmin()]
    )


def tuned(
    marginal: MarginalModel, points: Array, rng: Rng, threads: int
) -> tuple[MarginalModel, float]:
    """Choose the effort that buys precision most cheaply at `points`, and give its variance."""
    if not is_split(marginal, points, rng, threads):
        raise Unsuitable(NOT_SPLIT)
    others = other_modes(marginal, points, rng, threads)
    ladder = list(_efforts(marginal))
    if marginal.integrator.method == "lattice":
        tries = [marginal.using(effort=ladder[0]._replace(width=width)) for width in _WIDTHS]
        width = _WIDTHS[np.argmin([inner_variance(x, points[::2], rng, threads) for x in tries])]
        ladder = [effort._replace(width=width) for effort in ladder]
    if not (efforts := [effort for effort in ladder if not others.escape(effort)]):
        raise Unsuitable(SEVERAL_MODES)
    best, least, variance = None, math.inf, 0.0
    for effort in efforts:
        tried = marginal.using(effort=effort)
        is_hopeless = variance > 30 and effort.draws * effort.periods > 4
        if tried.seconds + _OVERHEAD > least or is_hopeless:
            break
        variance = inner_variance(tried, points, rng, threads)
        # Noise costs draws, and also fattens the tail of the weights.
        cost = (tried.seconds + _OVERHEAD) * math.exp(3 * min(variance, 100))
        if variance <= MAX_TUNED_VARIANCE and cost < least:
            best, least = (tried, variance), cost
    if best is None:
        raise Unsuitable(_too_noisy(variance))
    return best


def _too_noisy(variance: float) -> str:
    return f"the log of the estimate of their integral has an sd of {variance**0.5:.2g}"


def objection(marginal: MarginalModel, draws: Array, rng: Rng, threads: int) -> str | None:
    """Check the conditional again at equally weighted draws of the global variables."""
    points = thinned(draws)
    if (variance := inner_variance(marginal, points, rng, threads)) > MAX_INNER_VARIANCE:
        return _too_noisy(variance)
    return (
        SEVERAL_MODES
        if other_modes(marginal, points, rng, threads).escape(marginal.effort)
        else None
    )


def thinned(draws: Array) -> Array:
    """Return as many of these draws as the conditional is tried at."""
    return draws[np.linspace(0, len(draws) - 1, _TRIED).astype(int)]
