"""The fit's own draws in a family of its neighbours, from which the others are reached."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm

from pymc_is._budget import BudgetExhausted
from pymc_is.compiler import Setting
from pymc_is.core._protocols import Array
from pymc_is.core._thresholds import MAX_ROUNDED_SHARE, MAX_SPLIT_GAP
from pymc_is.core.errors._codes import Problem
from pymc_is.core.errors._estimate import Estimate
from pymc_is.core.paths._affine import transport_seconds
from pymc_is.core.paths._family import Station, log_density
from pymc_is.core.paths._follow import FEWEST_WEIGHTED, STATION_DRAWS, Follower, guessed_fit_seconds
from pymc_is.core.paths._log_ratio import LogRatio
from pymc_is.latent._marginal import MarginalModel, structure_of
from pymc_is.latent._nodes import Unsuitable
from pymc_is.model._cache import graph_of
from pymc_is.model._compiled import CompiledModel, compile_model
from pymc_is.model._posterior_draws import coordinates_of, shared_coordinates
from pymc_is.results._evidence import Evidence
from pymc_is.samplers._job import start_job
from pymc_is.samplers._latent import latent_plans, ways_of
from pymc_is.workflows._inquiry import Inquiry
from pymc_is.workflows._model_family import ModelFamily

#: The draws at which a variant is held to the model.
_COMPARED = 8
#: The guessed seconds of two easy fits, and of the most draws of a prior that are counted.
_FIT_SECONDS, _FORWARD_SECONDS = 0.6, 1.5
#: A further draw of a posterior costs about so many of the prior.
_MOVING = 20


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
        family = ModelFamily(self.inquiry, self.joint, self._setting, marginal)
        base = self.whole.base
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
        if mass.refusal or (mass.improper and not allow_improper):
            refusal = mass.refusal or "The prior is improper."
            return LogRatio.unknown(Problem("improper_prior", refusal))
        return LogRatio.of(mass.log_mass)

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
