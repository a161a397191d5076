"""What every sampler of a PyMC model does before and after its algorithm."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import xarray as xr

from pymc_is._budget import BudgetExhausted, current_budget
from pymc_is._checks import check_memory
from pymc_is._compat._arviz import Result
from pymc_is.core._events import History
from pymc_is.core._particles import NoIntegralError
from pymc_is.core._protocols import Array, Labels, Proposal, Rng
from pymc_is.core.auto._goal import Goal
from pymc_is.core.auto._solve import solve
from pymc_is.core.errors._averages import Weighted
from pymc_is.core.errors._codes import Problem, prefixed
from pymc_is.core.errors._estimate import Estimate, warn
from pymc_is.core.estimators._integrability import non_integrable
from pymc_is.core.weights._log_weights import ZeroWeightsError, normalize
from pymc_is.core.weights._resampling import resample
from pymc_is.latent._draws import Completion, LatentDraws, with_latent_draws
from pymc_is.latent._nodes import listed, refusal
from pymc_is.model._compiled import CompiledModel, compile_model
from pymc_is.model._pointwise import PointwiseDensity
from pymc_is.model.prior._lost_mass import lost_mass_problems
from pymc_is.model.prior._mass import PriorMass, maybe_improper, prior_mass
from pymc_is.proposals._prior import prior_proposal
from pymc_is.results._build import Stages, build_result
from pymc_is.results._dataset import check_names, dataset
from pymc_is.results._evidence import Evidence, LogMass
from pymc_is.runtime._run import Run
from pymc_is.samplers._density_checks import check_at_prior, posterior_problems, report_nans

#: The error to which a prior mass with no closed form is estimated, unless less is asked for.
_MASS_TOLERANCE = 0.003
#: A Deterministic of this size gets a warning.
_LARGE_BYTES = 2e8
_MASS_EVALUATIONS, _MOST_PROBED = 20_000_000, 50


@dataclass(frozen=True)
class Job:
    """A compiled model, and what the user wants kept of it. Get one from `start_job`.

    It `keeps_all` variables if the user named none. With a `marginal`, the algorithm sees only the
    global variables. `history` says what was done, and `doubts` what is wrong with the
    conditional. `states` gives the paths that go with points and their noisy log density,
    each of about `path_width` values.
    If it `shares_copies`, neighbouring copies of a point get the same latent values, to save time.
    The `hidden` ones of the `names` are there only for the `pointwise` densities.
    `earlier` holds the coordinates of some variables in the draws of a nearby model, for the audit.
    """

    compiled: CompiledModel
    names: list[str]
    labels: Labels
    prior: PriorMass
    keeps_all: bool
    marginal: Completion | None = None
    history: History = field(default_factory=History)
    doubts: tuple[str, ...] = ()
    path_width: int = 0
    pointwise: tuple[PointwiseDensity, ...] = ()
    shares_copies: bool = False
    hidden: tuple[str, ...] = ()
    states: Callable[[Array, Array], dict[str, Array]] | None = None
    earlier: Mapping[str, Array] = field(default_factory=dict)

    @property
    def attrs(self) -> dict[str, str]:
        """The history, if there is one, as attributes of the evidence."""
        return {"history": self.history.rendered()} if self.history.events else {}

    @property
    def width(self) -> int:
        """The number of values in a draw of the variables that are kept."""
        return self.path_width + sum(map(math.prod, self.compiled.shapes(self.names).values()))

    def check_room(self, particles: int, advice: str, size: int | None = None) -> None:
        """Refuse to keep more particles, over all chains, than fit in memory with their points.

        A point has `size` coordinates, by default those of the whole model.
        """
        size = self.compiled.size if size is None else size
        for each in self.pointwise:
            each.check_room(particles)
        width = self.width
        n_bytes = 8.0 * particles * (2 * width + 2 * size + 16)
        check_memory(n_bytes, f"Keeping {particles:,} draws of {width:,} values", advice)

    def shown(self, values: Mapping[str, Array]) -> dict[str, Array]:
        """Return those of `values` that the user wants."""
        return {name: value for name, value in values.items() if name not in self.hidden}

    def pointwise_groups(
        self, draws: Mapping[str, Array], shape: tuple[int, ...]
    ) -> dict[str, xr.Dataset]:
        """Return the groups of pointwise densities, of ``(chain, draw, ...)`` draws."""
        leading = "chain", "draw"
        return {x.group: dataset(x(draws, shape), leading, x.labels, shape) for x in self.pointwise}

    def mass(self, run: Run, tolerance: float = _MASS_TOLERANCE) -> LogMass:
        """Return the prior's mass, estimating any part that has no closed form.

        That may take half of the budget that is left.
        """
        found = self._mass(run, tolerance)
        return replace(found, potentials=self.prior.potentials, cautions=self.prior.cautions)

    def _mass(self, run: Run, tolerance: float) -> LogMass:
        known, rest = self.prior, self.prior.remainder
        if rest is None or known.refusal:
            return LogMass(Estimate(known.log_mass, 0.0), known.improper, known.refusal)
        names = ", ".join(repr(variable.name) for variable in rest.variables)
        start = prior_proposal(rest)
        whole = current_budget()
        evaluations = min(whole.left / 2, _MASS_EVALUATIONS)
        try:
            with (
                whole.within(evaluations, whole.seconds_left / 2, grace=False),
                run.progress.aside("the prior's mass"),
            ):
                outcome = solve(Goal(rest, start, 200, tolerance), run, History())
            points = outcome.reservoirs[0].ordered()[0].points
            unknown = maybe_improper(rest)
            if len(non_integrable(rest, points, unknown, run.cores)):
                flat = tuple(variable.name for variable in rest.variables)
                return LogMass(Estimate(known.log_mass, 0.0), known.improper + flat)
        except (NoIntegralError, ZeroWeightsError) as error:
            return LogMass(
                refusal=f"The mass of the prior of {names} could not be estimated. {error}"
            )
        except BudgetExhausted as limit:
            return LogMass(refusal=f"`{limit}` left no estimate of the prior mass of {names}.")
        found = outcome.estimate
        problems = tuple(
            prefixed(f"In the mass of the prior of {names}: ", x) for x in found.problems
        )
        value = known.log_mass + found.value
        return LogMass(Estimate(value, found.se, problems=problems, dof=found.dof), known.improper)

    def result(
        self,
        run: Run,
        evidence: Evidence,
        weighted: Weighted,
        points: Array,
        log_target: Array,
        *,
        draws: int | None = None,
        outside: Mapping[str, Array] | None = None,
        stages: Stages | None = None,
        resampled: bool = False,
        proposal: Proposal | None = None,
        keys: Array | None = None,
    ) -> Result:
        """Build the result from ``(chain, particle, size)`` points and their log density.

        `outside` holds flat own-scale values for the points that are NaN. `evidence` must already
        hold the prior's mass. `proposal` is what the run first drew from, if not the prior.
        `keys` seeded a noisy `marginal`, if the points did not. The other keywords are those of
        `build_result`.
        """
        run.progress.estimate(evidence.normalizer)
        run.progress.phase("checking and building the result")
        shape, rng = weighted.log_weight.shape, run.rng()
        flat = points.reshape(math.prod(shape), (self.marginal or self.compiled).size)
        rows = resample(rng, normalize(weighted.log_weight.ravel()), 1000)
        found = self.completed(run, rng, flat, log_target.ravel(), outside, rows, keys)
        values, log_jacobian, typical = found.values, found.log_jacobian, found.typical
        log_target, problems = found.log_density.reshape(shape), evidence.problems + self.doubts
        if self.marginal and found.flaw:
            flaw = refusal(self.marginal.names, found.flaw)
            problems += (Problem("latent_integral", f"{flaw} Use latent=()."),)
        self._warn_of_size(values)
        for caution in self.prior.reweighting:
            warn(caution)
        problems += self.problems(typical, run.cores)
        problems += lost_mass_problems(self.compiled, typical)
        report_nans(
            self.compiled, evidence.extra.get("nan_share", 0.0), None if self.marginal else proposal
        )
        values = {name: value.reshape(*shape, *value.shape[1:]) for name, value in values.items()}

        def of_posterior(pick: Callable[[Array], Array]) -> dict[str, xr.Dataset]:
            free = {name: pick(values[name]) for name in self.compiled.graph.sites}
            return self.pointwise_groups(free, pick(log_target).shape)

        return build_result(
            replace(evidence, problems=problems, attrs={**evidence.attrs, **self.attrs}),
            weighted,
            self.shown(values),
            self.labels,
            draws=draws,
            rng=rng,
            particle_stats={"lp": log_target, "log_jacobian": log_jacobian.reshape(shape)},
            stages=stages,
            resampled=resampled,
            of_posterior=of_posterior if self.pointwise else None,
        )

    def completed(
        self,
        run: Run,
        rng: Rng,
        points: Array,
        log_target: Array,
        outside: Mapping[str, Array] | None,
        typical: Array,
        keys: Array | None = None,
    ) -> LatentDraws:
        """Return every kept variable at ``(n, size)`` points, and the whole `typical` rows."""
        if self.marginal and self.shares_copies:
            is_first = np.r_[True, (points[1:] != points[:-1]).any(axis=1)]
            keys = self.marginal.draw_keys(points[is_first], rng)[np.cumsum(is_first) - 1]
        if self.marginal:
            return with_latent_draws(
                self.marginal, self.own_scale, points, outside, typical, rng, run.cores, keys
            )
        values, log_jacobian = self.own_scale(points, outside, run.cores)
        values |= self.states(points, log_target) if self.states else {}
        return LatentDraws(values, log_jacobian, log_target, points[typical], None)

    def _warn_of_size(self, values: Mapping[str, Array]) -> None:
        derived = [name for name in values if name in self.compiled.graph.derived]
        large = [name for name in derived if values[name].nbytes > _LARGE_BYTES]
        if large and self.keeps_all:
            megabytes = sum(values[name].nbytes for name in large) / 1e6
            warn(
                f"The Deterministic(s) {listed(large)} take {megabytes:,.0f} MB of the result. To "
                f"leave them out, pass var_names={[name for name in values if name not in large]}."
            )

    def own_scale(
        self, points: Array, outside: Mapping[str, Array] | None, threads: int = 1
    ) -> tuple[dict[str, Array], Array]:
        """Return the kept variables, and the log Jacobian, at ``(n, size)`` points.

        Where a point is NaN, free variables take their values from `outside`.
        """
        values = self.compiled.constrain(points, self.names, threads)
        blank = np.isnan(points).any(axis=1)
        for name, drawn in (outside or {}).items():
            if name in values:
                whole = values[name].dtype.kind != "f"
                values[name][blank] = np.nan_to_num(drawn[blank]) if whole else drawn[blank]
        log_jacobian = np.full(len(points), np.nan)
        if not blank.all():
            inside = points[~blank] if blank.any() else points
            log_jacobian[~blank] = self.compiled.log_jacobian(inside, threads).sum(axis=1)
        return values, log_jacobian

    def problems(self, points: Array, threads: int) -> tuple[str, ...]:
        """Check the target at equally weighted draws, and describe what is wrong with it."""
        found = posterior_problems(self.compiled, points, threads)
        return found + self._integrability_problems(points, threads)

    def _integrability_problems(self, points: Array, threads: int) -> tuple[str, ...]:
        compiled = self.compiled
        owners = np.empty(compiled.size, dtype=object)
        for variable in compiled.variables:
            owners[variable.slice] = variable.name
        suspect = ~compiled.discrete
        # A Potential can undo a proper prior too, but probing many coordinates is slow.
        if not compiled.model.potentials or suspect.sum() > _MOST_PROBED:
            suspect &= np.isin(owners, self.prior.improper)
        if not suspect.any():
            return ()
        found = non_integrable(compiled, points, np.flatnonzero(suspect), threads)
        if not len(found):
            return ()
        names = ", ".join(map(repr, dict.fromkeys(owners[found])))
        return (
            Problem(
                "infinite_integral",
                f"The target seems to have no finite integral: its density does not decay along "
                f"{names}. Give a proper prior, or data that constrain it.",
            ),
        )


def start_job(
    model: Any,
    backend: str | None,
    var_names: str | Sequence[str] | None,
    prior_potentials: str | Sequence[str],
    log_likelihood: bool = False,
    log_prior: bool = False,
) -> Job:
    """Compile the model, and check its density and the names given, before any sampling is done."""
    compiled = compile_model(model, backend)
    names, labels = compiled.select_names(var_names), compiled.labels()
    check_names(names, labels)
    job = Job(compiled, names, labels, prior_mass(compiled, prior_potentials), var_names is None)
    check_at_prior(compiled)
    asked = {"log_likelihood": log_likelihood, "log_prior": log_prior}
    pointwise = tuple(PointwiseDensity(compiled, group) for group in asked if asked[group])
    if not pointwise:
        return job
    hidden = tuple(name for name in compiled.graph.sites if name not in names)
    return replace(job, names=[*names, *hidden], hidden=hidden, pointwise=pointwise)
