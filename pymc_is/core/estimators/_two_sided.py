"""The estimate of `sample`: truncated importance sampling, closed from the target's side.

For weights w, and any cutoff c that is fixed beforehand,

    Z = mean of min(w, c) over the proposal / mean of min(1, c / w) over the target.

It is a bridge estimate, and both kinds of term are bounded. The proposal's draws measure all that
they can reach often. Markov chains on the target measure the share of the mass that lies beyond,
in tails that the proposal lacks. If they find none, this is plain importance sampling.

The equation holds for the weights of annealing too, which then runs forward from the proposal's
draws and backward from the chains' states.

The draws come in independent groups. Each chain starts from a draw, chosen by weight, and belongs
to its group. So the spread of the groups gives the error of the ratio, by the delta method.
"""

import math
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from pymc_is._budget import current_budget
from pymc_is.core._particles import Particles, WeightedDraws, batch_size, by_walker, weigh
from pymc_is.core._protocols import Array, Chain, Proposal, Rng, Runner, Target
from pymc_is.core.errors._checks import RAISE_BUDGET
from pymc_is.core.errors._estimate import Estimate
from pymc_is.core.errors._ratio import Ratio, ratio_of_sides
from pymc_is.core.errors._streaming import WeightMoments
from pymc_is.core.estimators._importance import blocks_per_chain
from pymc_is.core.estimators._sir import pool_sample
from pymc_is.core.mcmc._move_tuning import USELESS_FIT, MoveTuning, Span, span_of
from pymc_is.core.mcmc._moves import Walkers
from pymc_is.core.mcmc._path import GeometricPath
from pymc_is.core.mixtures._student_t import StudentTMixture
from pymc_is.core.mixtures._transport import Transport
from pymc_is.core.proposals._adaptive_proposal import FittedProposal
from pymc_is.core.weights._log_weights import log_mean_exp, scaled
from pymc_is.core.weights._resampling import resample
from pymc_is.core.weights._reservoir import Reservoir

#: Walkers are split among the chains above so many coordinates, or seconds for one evaluation each.
_LIGHT_SIZE, _LIGHT_SECONDS = 30_000, 0.005
#: The acceptance rate from which fresh draws are tried in every sweep of Hamiltonian moves.
_RIVALS_GRADIENTS = 0.25
#: A run keeps every draw, with its weight, if they and their statistics are at most so many values.
MOST_KEPT_VALUES, STATISTICS = 2**21, 4


class Design(NamedTuple):
    """All that is fixed before a run.

    Attributes
    ----------
    draws, walkers, states
        About so many draws of the proposal, and Markov chains of so many states. Each chain first
        runs for half as many, which do not count.
    stages
        The number of moves in annealing, if any.
    is_sobol
        Whether the draws are Sobol points, which gain nothing if the weights are very uneven.
    """

    draws: int
    walkers: int
    states: int
    log_cutoff: float
    tuning: MoveTuning
    stages: int = 0
    is_sobol: bool = True


class OwnWeights(NamedTuple):
    """A chain's draws in random order, with their weights: all, with their `group`, or a few."""

    drawn: WeightedDraws
    group: Array | None = None


class TwoSided(NamedTuple):
    """A finished run.

    Attributes
    ----------
    ratio
        Log Z, and what each side says of it.
    weights
        The verdict on plain importance sampling from the same draws.
    states
        The walkers' last states, ``(walker, state, ...)``.
    terms
        Their terms in the denominator.
    tuning, walked
        What the walkers' moves learnt, and the evaluations that they took.
    """

    design: Design
    ratio: Ratio
    weights: Estimate
    chain_log_z: Array
    reservoirs: list[Reservoir]
    states: Particles
    terms: Array
    tuning: MoveTuning
    walked: int
    kept: list[OwnWeights]

    @property
    def draws(self) -> Particles:
        """The equally weighted draws of the target that all chains kept."""
        return Particles.joined([each.ordered()[0] for each in self.reservoirs])


class _Drawn(NamedTuple):
    """One chain's groups: the log mean of the truncated weights of each, and its starts."""

    log_means: Array
    starts: list[Reservoir]
    plain: WeightMoments
    truncated: WeightMoments
    reservoir: Reservoir
    kept: OwnWeights


class _Walked(NamedTuple):
    """By walker: its mean term in each half of the run, and its last states with their terms."""

    halves: Array
    states: Particles
    terms: Array
    tuning: MoveTuning


@dataclass(frozen=True)
class _Sides:
    """The work of both sides. It is sent to other processes."""

    target: Target
    proposal: Proposal
    mixture: StudentTMixture
    maps: Sequence[Transport]
    design: Design
    span: Span

    def _walkers(self, particles: Particles, threads: int) -> Walkers:
        path = GeometricPath(self.target, self.proposal, threads)
        return Walkers(path, 1.0, self.mixture, particles, self.maps)

    def annealed(
        self, rng: Rng, particles: Particles, threads: int, reverse: bool = False
    ) -> tuple[Particles, Array]:
        """Return where living particles end, and the log weights of their paths."""
        log_weight, stages = particles.log_target - particles.log_start, self.design.stages
        if not (stages and len(log_weight)):
            return particles, log_weight
        walkers, temperatures = self._walkers(particles, threads), np.linspace(0, 1, stages + 2)
        for walkers.temperature in temperatures[-2:0:-1] if reverse else temperatures[1:-1]:
            self.design.tuning.local_moves(rng, walkers, self.span, reverse)
            log_weight = log_weight + walkers.particles.log_target - walkers.particles.log_start
        return walkers.particles, log_weight / (stages + 1)

    def draw(self, groups: int, blocks: list[int], kept: int, chain: Chain) -> _Drawn:
        """Draw a block of each of these sizes, for each group."""
        rng, starts = chain.rng, [Reservoir(self.design.walkers // 4) for _ in range(groups)]
        plain, truncated, reservoir = WeightMoments(), WeightMoments(), Reservoir(kept)
        draw = self.proposal.draw_qmc if self.design.is_sobol else self.proposal.draw
        log_means, batches = np.full(groups, -np.inf), list[WeightedDraws]()
        keeps_all = self.design.draws * (self.target.size + STATISTICS) <= MOST_KEPT_VALUES
        for index, size in enumerate(blocks):
            chain.report(index / len(blocks), "")
            points = np.vstack([draw(rng, size).points for _ in starts])
            particles = weigh(self.target, self.proposal, points, chain.threads).particles
            alive, log_weight = particles.log_target > -np.inf, np.full(len(points), -np.inf)
            with np.errstate(all="ignore"):
                living = particles if alive.all() else particles.take(alive)
                ends, log_weight[alive] = self.annealed(rng, living, chain.threads)
            for array, part in zip(particles, ends, strict=True) if self.design.stages else ():
                array[alive] = part
            if keeps_all or not batches:  # the start's density is the one that gives these weights
                log_start = particles.log_target - np.where(alive, log_weight, 0)
                batches.append(WeightedDraws(particles._replace(log_start=log_start), 0))
            cut = np.minimum(log_weight, self.design.log_cutoff)
            plain.absorb(WeightMoments(log_weight))
            truncated.absorb(WeightMoments(cut))
            reservoir.add(rng, particles, cut)
            for group, start in enumerate(starts):
                rows = slice(group * size, (group + 1) * size)
                start.add(rng, particles.take(rows), log_weight[rows])
                log_share = log_mean_exp(cut[rows]) + math.log(size / sum(blocks))
                log_means[group] = np.logaddexp(log_means[group], log_share)
        labels = np.concatenate([np.arange(groups).repeat(size) for size in blocks[: len(batches)]])
        order = rng.permutation(len(labels))
        whole = WeightedDraws.joined(batches, order)
        own = OwnWeights(whole, labels[order]) if keeps_all else OwnWeights(pool_sample(whole))
        return _Drawn(log_means, starts, plain, truncated, reservoir, own)

    def walk(self, starts: list[Particles], remembered: int, chain: Chain) -> _Walked:
        """Run a chain's walkers. Their step size adapts only before their states count."""
        design, rng, rates = self.design, chain.rng, []
        tuning, recent = design.tuning, deque[tuple[Particles, Array]](maxlen=remembered)
        totals, half = np.zeros((2, len(starts[chain.index].points))), design.states // 2
        useful = _RIVALS_GRADIENTS if tuning.use_gradient else USELESS_FIT
        with np.errstate(all="ignore"):
            walkers = self._walkers(starts[chain.index], chain.threads)
            for state in range(-half, 2 * half):
                chain.report((state + half) / (3 * half), "")
                for sweep in range(math.ceil(tuning.sweeps)):
                    if not (sweep or state % 4) or tuning.independence > useful:
                        rates.append(walkers.independent(rng))
                    rate = tuning.local_moves(rng, walkers, self.span)
                    if state < 0 and self.mixture.size:
                        tuning = tuning.with_step_for(rate)
                if self.mixture.size and not (tuning.use_gradient or self.target.is_concave):
                    walkers.along_axis(rng)
                if state >= 0:
                    log_weight = self.annealed(rng, walkers.particles, chain.threads, True)[1]
                    terms = np.exp(np.clip(design.log_cutoff - log_weight, -600, 0))
                    totals[state // half] += terms
                    recent.append((walkers.particles, terms))
        states, each = zip(*recent, strict=True)
        tuning = replace(tuning, independence=float(np.mean(rates)))
        return _Walked(totals.T / half, by_walker(list(states)), np.stack(each, axis=1), tuning)


def two_sided(
    target: Target,
    fit: FittedProposal,
    design: Design,
    known: Array,
    runner: Runner,
    kept: int,
    together: bool = False,
) -> TwoSided:
    """Estimate log Z, and keep `kept` draws for each chain.

    `known` holds earlier draws of the target. Where they outweigh every new draw, chains start
    from them, so that what earlier chains have found is not lost. With `together`, all walkers
    move as one batch, however dear they are.
    """
    rng, chains, groups = runner.rng(), runner.chains, blocks_per_chain(runner.chains)
    seen = known if len(known) else fit.mixture.draw(rng, 64).points
    sides = _Sides(
        target, fit.proposal, fit.mixture, fit.maps, design, span_of(seen, target.discrete)
    )
    blocks = _blocks(design.draws / (groups * chains), fit.defence_ratio, target.size, groups)
    drawn = runner.map(partial(sides.draw, groups, blocks, kept), "importance sampling")
    plain, truncated = WeightMoments(), WeightMoments()
    for each in drawn:
        plain.absorb(each.plain)
        truncated.absorb(each.truncated)
    weights, pools = (
        plain.estimate(RAISE_BUDGET),
        [start for each in drawn for start in each.starts],
    )
    starts, group = _starts(rng, sides, pools, known, plain.log_largest, runner.cores)

    before, remembered = current_budget().spent, max(8, math.ceil(2 * kept * chains / len(group)))
    owner = np.arange(len(group)) * chains // len(group)
    is_light = starts.points.size < _LIGHT_SIZE and len(group) * target.seconds < _LIGHT_SECONDS
    if together or is_light:
        walked = [sides.walk([starts], remembered, Chain(0, rng, runner.cores))]
    else:
        parts = [starts.take(owner == index) for index in range(chains)]
        walked = runner.map(partial(sides.walk, parts, remembered), "Markov chains")
    halves = np.vstack([each.halves for each in walked])
    terms = np.vstack([each.terms for each in walked])
    states = Particles.joined([each.states for each in walked])

    log_means = np.array([each.log_means for each in drawn])
    ratio = ratio_of_sides(log_means.ravel(), truncated.estimate(), halves, group)
    chain_log_z = np.array(list(map(log_mean_exp, log_means))) - math.log(ratio.retained)
    reservoirs = [each.reservoir for each in drawn]
    _add_excess(rng, reservoirs, states, 1 - terms, owner, ratio.retained)
    states = Particles(*(each.reshape(*terms.shape, *each.shape[1:]) for each in states))
    design = design._replace(draws=plain.count)
    spent = current_budget().spent - before
    tuning, own = walked[0].tuning, [each.kept for each in drawn]
    return TwoSided(
        design, ratio, weights, chain_log_z, reservoirs, states, terms, tuning, spent, own
    )


def _blocks(draws: float, defence_ratio: float, size: int, groups: int) -> list[int]:
    """Split a group's draws into blocks, whose parts are powers of 2 or sums of few."""
    whole, most = (
        1 + defence_ratio,
        max(4 * batch_size(size) // 2 ** math.ceil(math.log2(groups)), 8),
    )
    count = math.ceil(draws / whole / most - 1e-9)
    grain = 2 ** max(math.floor(math.log2(max(draws / whole / count, 1))) - 3, 0)
    return [round(max(round(draws / whole / count / grain), 1) * grain * whole)] * count


def _starts(
    rng: Rng, sides: _Sides, pools: list[Reservoir], known: Array, log_largest: float, threads: int
) -> tuple[Particles, Array]:
    """Return where the walkers start, in random order, and the group of each."""
    count, parts, groups = sides.design.walkers, [], []
    if len(known):
        old = weigh(sides.target, sides.proposal, rng.permutation(known)[:count], threads)
        old_particles = old.particles.take(old.particles.log_target > -np.inf)
        with np.errstate(all="ignore"):
            is_beyond = sides.annealed(rng, old_particles, threads, True)[1] > log_largest
        rows = np.resize(np.arange(len(is_beyond)), count if len(is_beyond) else 0)
        rows = rows[is_beyond[rows]]
        parts.append(old_particles.take(rows))
        groups.append(rows % len(pools))
        count -= len(rows)
    shares = scaled(np.array([pool.log_total for pool in pools]))[0]
    for group, number in enumerate(np.bincount(resample(rng, shares, count)) if count else ()):
        if number and (particles := pools[group].particles):
            parts.append(particles.take(np.resize(rng.permutation(pools[group].size), number)))
            groups.append(np.full(number, group))
    order = rng.permutation(sides.design.walkers)
    return Particles.joined(parts).take(order), np.concatenate(groups)[order]


def _add_excess(
    rng: Rng,
    reservoirs: list[Reservoir],
    states: Particles,
    excess: Array,
    owner: Array,
    retained: float,
) -> None:
    """Make up what truncation took from each chain's draws, with its walkers' states."""
    log_total = log_mean_exp(np.array([each.log_total for each in reservoirs]))
    if retained == 1 or not excess.any():
        return
    log_excess = log_total + math.log((1 - retained) / retained * len(reservoirs))
    with np.errstate(divide="ignore"):
        log_weight = np.log(excess.ravel() / excess.sum()) + log_excess
    walker = np.arange(excess.size) // excess.shape[1]
    for index, reservoir in enumerate(reservoirs):
        rows = owner[walker] == index
        if rows.any():
            reservoir.add(rng, states.take(rows), log_weight[rows], walker[rows])
