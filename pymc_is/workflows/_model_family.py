"""The neighbours of a fit as one model with a setting, so that none of them compiles anything."""

import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm

from pymc_is._budget import BudgetExhausted
from pymc_is.compiler import Setting
from pymc_is.core._particles import NoIntegralError, draw_weighted
from pymc_is.core._protocols import Array, Labels, Proposal
from pymc_is.core._thresholds import MAX_ROUNDED_SHARE, MAX_SPLIT_GAP
from pymc_is.core.auto._policy import POLICY
from pymc_is.core.auto._solve import NoDensity
from pymc_is.core.errors._codes import Problem, prefixed
from pymc_is.core.errors._estimate import Estimate
from pymc_is.core.paths._affine import transport_seconds
from pymc_is.core.paths._family import Station, log_density
from pymc_is.core.paths._follow import FEWEST_WEIGHTED, STATION_DRAWS, Follower, guessed_fit_seconds
from pymc_is.core.paths._log_ratio import LogRatio
from pymc_is.core.weights._log_weights import ZeroWeightsError, log_mean_exp
from pymc_is.latent._dynamics import ModelDynamics, dynamics_of
from pymc_is.latent._guards import Probes, objection
from pymc_is.latent._marginal import MarginalModel, structure_of
from pymc_is.latent._nodes import Unsuitable
from pymc_is.model._cache import graph_of
from pymc_is.model._compiled import CompiledModel, compile_model
from pymc_is.model._posterior_draws import coordinates_of, shared_coordinates
from pymc_is.model.prior._lost_mass import lost_mass_problems
from pymc_is.model.prior._mass import prior_mass
from pymc_is.proposals._prior import prior_proposal
from pymc_is.results._evidence import Evidence
from pymc_is.samplers._fits import Fits, as_attempt
from pymc_is.samplers._job import Job, start_job
from pymc_is.samplers._latent import latent_plans, ways_of
from pymc_is.workflows._inquiry import Inquiry

Guess = Callable[[Array, Array], tuple[Array, Array] | None]

#: The draws at which a variant is held to the model, and at which a fit's density is checked.
_COMPARED, _CHECKED = 8, 1000
#: The guessed seconds of two easy fits, and of the most draws of a prior that are counted.
_FIT_SECONDS, _FORWARD_SECONDS = 0.6, 1.5
#: A further draw of a posterior costs about so many of the prior.
_MOVING = 20
#: The share of the tolerance for a refit, whose error is added to that of another fit.
_REFIT_SHARE = math.sqrt(0.5)


class ModelFamily:
    """The `DensityFamily` of a model that has a `setting`.

    Its `target` is the `joint` model, or the marginal of its global variables if that is exact.
    """

    def __init__(
        self,
        inquiry: Inquiry,
        joint: CompiledModel,
        setting: Setting,
        marginal: MarginalModel | None = None,
    ) -> None:
        self._inquiry, self.joint, self._setting = inquiry, joint, setting
        self.marginal, self.target = marginal, marginal or joint
        self.columns = marginal.is_global if marginal else np.ones(joint.size, bool)
        self.joint_guess: Guess = lambda start, end: None
        #: The setting, unless it is NaN, at which the model is a prior alone.
        self.prior_setting: Array = np.full(1, np.nan)

    @cached_property
    def prior(self) -> Proposal:
        return prior_proposal(self.target)

    @cached_property
    def dynamics(self) -> ModelDynamics | None:
        return None if self.marginal else dynamics_of(self.joint)

    def at(self, setting: Array) -> CompiledModel:
        self._setting.set_value(np.asarray(setting, np.float64))
        return self.target

    def guess(self, start: Array, end: Array) -> tuple[Array, Array] | None:
        found = self.joint_guess(start, end)
        return found and (found[0][self.columns], found[1][self.columns])

    def is_sound(self, setting: Array, points: Array) -> bool:
        if self.marginal is None:
            return True
        run, probes = self._inquiry.run, Probes.of(points, self.at(setting).discrete)
        with np.errstate(all="ignore"):
            return objection(self.marginal, probes, run.rng(), run.cores) is None

    def completed(self, setting: Array, points: Array) -> Array:
        """Return points of the joint model, with a draw of any latent variables."""
        run, _ = self._inquiry.run, self.at(setting)
        if self.marginal is None:
            return points
        with np.errstate(all="ignore"):
            return self.marginal.complete(points, run.rng().random(len(points)), run.cores)[0]

    def job(self, setting: Array) -> Job:
        """Return a member, with the mass of its prior."""
        self.at(setting)
        named = [x for x in self._inquiry.job.prior.potentials if x in self.joint.term_names]
        return Job(self.joint, [], Labels(), prior_mass(self.joint, named), keeps_all=False)

    def is_forward(self, setting: Array) -> bool:
        """Say whether a member is a prior alone."""
        return np.array_equal(setting, self.prior_setting)

    def exact_draws(self, setting: Array, draws: int) -> Station | None:
        if not self.is_forward(setting):
            return None
        run, rng = self._inquiry.run, self._inquiry.run.rng()
        drawn = draw_weighted(self.at(setting), self.prior, rng, draws, run.cores)
        is_alive, log_weight = drawn.log_weight > -np.inf, drawn.log_weight
        if is_alive.mean() < 0.1 or np.ptp(log_weight[is_alive]) > MAX_SPLIT_GAP:
            return None
        log_z = Estimate(log_mean_exp(log_weight), math.sqrt((1 / is_alive.mean() - 1) / draws))
        return Station.of(setting, drawn.particles.points[is_alive], LogRatio.of(log_z), rng)

    def fitted(self, setting: Array, tolerance: float, draws: int, earlier: Array) -> Station:
        # Where precision is cheap a fit has it anyway, and elsewhere only the user's is worth it.
        tolerance = max(tolerance, self._inquiry.tolerance * _REFIT_SHARE)
        return self.fitted_near(setting, tolerance, draws, coordinates_of(earlier, self.target))

    def fitted_near(
        self, setting: Array, tolerance: float, draws: int, earlier: Mapping[str, Array]
    ) -> Station:
        """Fit a member, given the coordinates of some variables in draws of a nearby model."""
        if exact := self.exact_draws(setting, draws):
            return exact
        run, rng = self._inquiry.run, self._inquiry.run.rng()
        job = replace(self.job(setting), earlier=earlier)
        fits = Fits(job, None, run, math.ceil(draws / run.chains), tolerance, POLICY)
        try:
            job, found = fits.answer()
            outcome = as_attempt(job, found)
            points = outcome.flat[outcome.rows(rng, draws)]
        except (NoIntegralError, NoDensity, ZeroWeightsError, Unsuitable) as error:
            problem = Problem("infinite_integral", f"A neighbour could not be fitted. {error}")
            nothing = np.empty((0, self.target.size))
            return Station.of(setting, nothing, LogRatio.unknown(problem), rng)
        if job.marginal:
            with np.errstate(all="ignore"):
                keys = job.marginal.draw_keys(points, rng)
                points = job.marginal.complete(points, keys, run.cores)[0]
        if found.is_cut and not math.isfinite(found.estimate.se):
            raise BudgetExhausted("max_seconds` or `max_evaluations")
        typical = points[:: max(len(points) // _CHECKED, 1)]
        problems = job.problems(typical, run.cores) + lost_mass_problems(self.joint, typical)
        problems = tuple(prefixed("In a refit: ", x) for x in found.estimate.problems + problems)
        log_z = LogRatio.of(replace(found.estimate, problems=()))
        return Station.of(setting, points[:, self.columns], log_z.flagged(problems), rng)


class Neighbourhood:
    """A variant of a fit's model, which at the setting that it has now is that model or its prior.

    Attributes
    ----------
    whole, reduced : Follower
        Of the joint model, and of the one with any latent variables integrated out exactly.
    sums_counts : bool
        Whether those may be unbounded counts. Each neighbour must then check where the sum is cut.
    """

    sums_counts = True

    def __init__(
        self, inquiry: Inquiry, variant: pm.Model, setting: Setting, is_prior: bool = False
    ) -> None:
        self.inquiry, self.home = inquiry, setting.get_value()
        graph = graph_of(variant, inquiry.compiled.graph.backend)
        # The fit has warned of a slow density.
        self.joint = CompiledModel(variant, graph, quiet=True)
        self.family = ModelFamily(inquiry, self.joint, setting)
        self._setting, self._log_z = setting, inquiry.evidence.normalizer
        self._sharper: Estimate | None = None
        if is_prior:
            self.family.prior_setting = self.home
            base = self.family.fitted_near(self.home, inquiry.tolerance / 4, 4 * STATION_DRAWS, {})
            [self._log_z] = base.log_z.others or [self._log_z]
        self.whole = Follower(self.family, base if is_prior else self._base(), inquiry.run)

    def _base(self) -> Station:
        """Return the fit's draws in the variant, having checked that it is the same model there."""
        inquiry, names = self.inquiry, list(self.joint.graph.sites)
        compiled, points = inquiry.compiled, inquiry.points
        if all(self.joint.graph.sites[x].links == compiled.graph.sites[x].links for x in names):
            points = np.hstack([points[:, x.slice] for x in compiled.variables if x.name in names])
        else:
            points = self.joint.unconstrain(compiled.constrain(points, names, double=True))
        few = slice(None, None, max(len(points) // _COMPARED, 1))
        kept = [x in names or x not in compiled.graph.sites for x in compiled.term_names]
        own = compiled.terms(inquiry.points[few])[:, kept].sum(axis=1)
        gaps = log_density(self.joint, points[few], 1) - own
        log_jacobians = compiled.log_jacobian(inquiry.points[few])
        gaps += log_jacobians[:, kept[: len(compiled.variables)]].sum(axis=1)
        gaps -= self.joint.log_jacobian(points[few]).sum(axis=1)
        if not np.median(np.abs(gaps) / (MAX_SPLIT_GAP + 1e-6 * np.abs(own))) <= 1:
            raise ValueError(
                "The model could not be taken apart for this question: its parts do not add up to "
                "its density. Fit each neighbour with pymc_is.sample, and please report this model."
            )
        log_z = LogRatio.of(self._log_z).flagged(inquiry.problems)
        points = points[np.isfinite(points).all(axis=1)]
        return Station.of(self.home, points, log_z, inquiry.run.rng())

    @cached_property
    def reduced(self) -> Follower:
        """The follower of the exact marginal, if there is one that holds at the draws."""
        joint = self.family.at(self.home)
        for plan in latent_plans(joint, None, "adaptive", self.sums_counts):
            with suppress(Unsuitable):
                is_exact = "exact" in structure_of(joint).kinds(plan)
                for way in ways_of(joint, plan, is_given=True) if is_exact else ():
                    if follower := self._on_marginal(way.marginal):
                        return follower
        return self.whole

    def _on_marginal(self, marginal: MarginalModel) -> Follower | None:
        family, base = (
            ModelFamily(self.inquiry, self.joint, self._setting, marginal),
            self.whole.base,
        )
        family.joint_guess, points = self.family.joint_guess, base.points[:, family.columns]
        if not (marginal.size and self._pays(marginal)):
            return None
        if not family.is_sound(self.home, points[:FEWEST_WEIGHTED]):
            return None
        is_alive = log_density(marginal, points, self.inquiry.run.cores) > -np.inf
        if (~is_alive).mean() > MAX_ROUNDED_SHARE / 10:
            return None
        own = Station(self.home, points[is_alive], base.cluster[is_alive], base.log_z)
        return Follower(family, own, self.inquiry.run)

    def _pays(self, marginal: CompiledModel) -> bool:
        """Say whether a neighbour looks sooner reached on a marginal, which has no gradient."""
        dynamics = self.family.dynamics
        if dynamics is None or not dynamics.is_complete:
            return True
        return transport_seconds(marginal) <= guessed_fit_seconds(dynamics.seconds)

    @property
    def reduced_family(self) -> ModelFamily:
        """The family of `reduced`."""
        assert isinstance(self.reduced.family, ModelFamily)
        return self.reduced.family

    def completed(self, follower: Follower, setting: Array, points: Array) -> Array:
        """Return points of the joint model, from those of either follower."""
        family = self.family if follower is self.whole else self.reduced_family
        return family.completed(setting, points)

    def affordable_draws(self, station: Station) -> float:
        """Return the most draws of a member that cost less than another way to a rare event."""
        each = self.joint.seconds + 2e-8 * self.joint.size + 2e-7
        if self.family.is_forward(station.setting):  # such draws need not be held
            return max(_FORWARD_SECONDS / each, 2 * STATION_DRAWS)
        return min(max(_FIT_SECONDS / (_MOVING * each), 2 * STATION_DRAWS), self.whole.most_draws)

    def log_mass(self, setting: Array, allow_improper: bool) -> LogRatio:
        """Return the log mass of a member's prior."""
        mass = self.family.job(setting).mass(self.inquiry.run)
        refusal = mass.refusal or (
            mass.improper and not allow_improper and "The prior is improper."
        )
        return (
            LogRatio.unknown(Problem("improper_prior", refusal))
            if refusal
            else LogRatio.of(mass.log_mass)
        )

    def sharpened(self, ratios: Sequence[LogRatio], error: float) -> list[LogRatio]:
        """Return `ratios` with a better log Z of the fit, if that of the fit adds more `error`."""
        times = max((abs(each.others.get(self._log_z, 0.0)) for each in ratios), default=0.0)
        tolerance = self.inquiry.tolerance
        wanted = float(np.clip(error / max(times, 1), tolerance / 4, tolerance))
        if not times or self._log_z.se <= wanted or self.inquiry.problems:
            return list(ratios)
        with suppress(BudgetExhausted):
            self._sharper = self._sharper or self._fitted_again(wanted)
        fresh = self._sharper
        if not (fresh and (fresh.reliable or math.isnan(self._log_z.value))):
            return list(ratios)
        gap = LogRatio.of(fresh) - LogRatio.of(self._log_z)
        doubts = [] if gap.is_zero or math.isnan(gap.value) else [_disagreement(gap.estimate())]
        return [
            each.replacing(self._log_z, fresh).flagged(doubts if self._log_z in each.others else [])
            for each in ratios
        ]

    def _fitted_again(self, tolerance: float) -> Estimate:
        earlier = coordinates_of(self.whole.base.points, self.joint)
        station = self.family.fitted_near(self.home, tolerance, FEWEST_WEIGHTED, earlier)
        return station.log_z.estimate()


def refitted(inquiry: Inquiry, model: Any) -> tuple[Inquiry, Station]:
    """Fit another model, and return it as a fit to put questions to, with its draws."""
    run, compiled = inquiry.run, compile_model(model, inquiry.compiled.graph.backend)
    named = [x for x in inquiry.job.prior.potentials if x in compiled.term_names]
    job = start_job(model, compiled.graph.backend, (), named)
    other, nothing = replace(inquiry, job=job, problems=()), np.empty(0)
    tolerance = inquiry.precision(compiled.seconds).aim
    family = ModelFamily(other, job.compiled, Setting.of(nothing))
    values = inquiry.compiled.constrain(inquiry.points, list(inquiry.compiled.graph.sites))
    earlier = shared_coordinates(values, job.compiled)
    station = family.fitted_near(nothing, tolerance, STATION_DRAWS, earlier)
    log_z = station.log_z.estimate()
    points = station.points[np.argsort(station.cluster, kind="stable")]
    evidence = Evidence("refit", log_z, nothing, mass=job.mass(run))
    return replace(other, points=points, problems=log_z.problems, evidence=evidence), station


def _disagreement(gap: Estimate) -> str:
    return Problem(
        "missed_mass",
        f"A new fit of the model gave a log Z that differs from the fit's by {gap._rounded()}. "
        "Fit it with pymc_is.sample().",
    )
