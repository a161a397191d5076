"""The neighbours of a fit as one model with a setting, so that none of them compiles anything."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property

import numpy as np

from pymc_is._budget import BudgetExhausted
from pymc_is.compiler import Setting
from pymc_is.core._particles import NoIntegralError, draw_weighted
from pymc_is.core._protocols import Array, Labels, Proposal
from pymc_is.core._thresholds import MAX_SPLIT_GAP
from pymc_is.core.auto._policy import POLICY
from pymc_is.core.auto._solve import NoDensity
from pymc_is.core.errors._codes import Problem, prefixed
from pymc_is.core.errors._estimate import Estimate
from pymc_is.core.paths._family import Station
from pymc_is.core.paths._log_ratio import LogRatio
from pymc_is.core.weights._log_weights import ZeroWeightsError, log_mean_exp
from pymc_is.latent._dynamics import ModelDynamics, dynamics_of
from pymc_is.latent._guards import Probes, objection
from pymc_is.latent._marginal import MarginalModel
from pymc_is.latent._nodes import Unsuitable
from pymc_is.model._compiled import CompiledModel
from pymc_is.model._posterior_draws import coordinates_of
from pymc_is.model.prior._lost_mass import lost_mass_problems
from pymc_is.model.prior._mass import prior_mass
from pymc_is.proposals._prior import prior_proposal
from pymc_is.samplers._fits import Fits, as_attempt
from pymc_is.samplers._job import Job
from pymc_is.workflows._inquiry import Inquiry

Guess = Callable[[Array, Array], tuple[Array, Array] | None]

#: The draws at which a fit's density is checked.
_CHECKED = 1000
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
