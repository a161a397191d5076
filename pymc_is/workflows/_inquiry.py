"""What every question about a fit starts from: its draws in the model, and the verdict on them."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeVar

import numpy as np

from pymc_is._budget import BudgetExhausted
from pymc_is._checks import check_number
from pymc_is._compat._arviz import Result, to_groups
from pymc_is.core._protocols import Array
from pymc_is.core._thresholds import MAX_TOLERANCES
from pymc_is.core.errors._codes import Problem, codes_of, prefixed
from pymc_is.core.errors._estimate import Estimate, warn, with_problems
from pymc_is.core.paths._follow import ErrorGoal
from pymc_is.core.paths._log_ratio import LogRatio
from pymc_is.model._compiled import CompiledModel
from pymc_is.model._mcmc_trace import read_trace
from pymc_is.model._reduced import unobserved_leaves
from pymc_is.model._remedy import restarts_on_mismatch
from pymc_is.results._evidence import Evidence, read_evidence
from pymc_is.runtime._run import RandomSeed, Run, start_run
from pymc_is.samplers._automatic import checked_budget
from pymc_is.samplers._bridge import bridged_evidence
from pymc_is.samplers._job import Job, start_job

T = TypeVar("T")

CHAINS = 4
OUT_OF_BUDGET = Problem(
    "budget", "The budget ran out before this was known. Raise `max_evaluations` or `max_seconds`."
)
#: The seconds for one point from which work aims at the tolerance, and the least share to aim at.
_COSTLY_SECONDS, _FINEST_AIM, _LOOSEST_AIM = 1e-5, 0.4, 0.9
#: How many times its aim the error of a method may be, before the next is tried.
_OVERSHOOT = 1.6


class Options(NamedTuple):
    """The keywords that all questions share."""

    model: Any
    tolerance: float
    max_evaluations: int
    max_seconds: float | None
    cores: int | None
    random_seed: RandomSeed
    backend: str | None
    executor: Any
    prior_potentials: str | Sequence[str] | None = ()


@dataclass(frozen=True)
class Inquiry:
    """A fit, read in its model.

    Attributes
    ----------
    points
        Its draws, chain after chain.
    problems
        What is wrong with them.
    evidence
        Its constants. Log Z is NaN if the draws are sound but did not give it.
    """

    job: Job
    run: Run
    tolerance: float
    points: Array
    problems: tuple[str, ...]
    evidence: Evidence

    @property
    def compiled(self) -> CompiledModel:
        """The model."""
        return self.job.compiled

    def leaves(self, kept: Sequence[str] = ()) -> tuple[str, ...]:
        """Return the free variables, other than `kept`, on which no evidence depends."""
        prior = self.job.prior
        if prior.improper or self.compiled.tape is None:
            return ()
        rest = [each.name for each in prior.remainder.variables] if prior.remainder else []
        leaves = unobserved_leaves(self.compiled, [*rest, *kept])
        return leaves if len(leaves) < len(self.compiled.variables) else ()

    def beside_prior(self, needed: Sequence[str]) -> list[str]:
        """Return all that the prior of the `needed` free variables does without."""
        graph, prior = self.compiled.graph, self.job.prior
        rest = (
            [x.removesuffix("/mass") for x in prior.remainder.term_names] if prior.remainder else []
        )
        kept = graph.lineage([*needed, *(name for name in rest if name in graph.sites)])
        if flat := [name for name in kept if name in prior.improper]:
            raise ValueError(
                f"The prior of {flat[0]!r} is improper, so it gives a hypothesis no probability."
            )
        if prior.refusal:
            raise ValueError(prior.refusal)
        return [name for name in graph.terms if name not in (*kept, *prior.potentials)]

    @property
    def has_plain_prior(self) -> bool:
        """Whether the prior's mass has a closed form."""
        return self.job.prior.remainder is None and not self.job.prior.refusal

    def warn_of_traps(self) -> None:
        """Warn of what may mislead in a Bayes factor."""
        for caution in self.job.prior.cautions:
            warn(caution)

    def precision(self, seconds: float) -> ErrorGoal:
        """Return what to ask of a neighbour whose density takes so long: more, if it is cheap."""
        share = np.clip(math.sqrt(seconds / _COSTLY_SECONDS), _FINEST_AIM, _LOOSEST_AIM)
        aim = float(share) * self.tolerance
        return ErrorGoal(min(_OVERSHOOT * aim, self.tolerance), aim)

    def judged(self, ratio: LogRatio, tolerances: float = 1.0) -> Estimate:
        """Return an answer with its verdict. Its error may be so many `tolerances`."""
        found = ratio.estimate()
        if found.problems or found.se <= MAX_TOLERANCES * tolerances * self.tolerance:
            return found
        text = (
            f"The standard error is {found.se:.2g}, far above the tolerance. Fit with more draws."
        )
        return with_problems(found, [Problem("imprecise", text)])


def answered(question: Callable[[Inquiry], T], fit: Result, options: Options) -> T:
    """Check the shared keywords and the fit, and put a question within the budget."""
    tolerance = check_number("tolerance", options.tolerance, 0)
    budget = checked_budget(options.max_evaluations, options.max_seconds)
    stored = to_groups(fit, "fit").get("evidence")
    potentials = options.prior_potentials
    if potentials is None:
        potentials = read_evidence(fit, "fit").mass.potentials if stored else ()

    @restarts_on_mismatch
    def asked() -> T:
        job = start_job(options.model, options.backend, (), potentials)
        with start_run(CHAINS, options.cores, options.random_seed, options.executor) as run, budget:
            run.progress.limit = budget.seconds
            try:
                with run.progress.aside("neighbours"):
                    return question(Inquiry(job, run, tolerance, *_read(fit, job, run)))
            except BudgetExhausted as limit:
                raise ValueError(
                    f"`{limit}` ran out before anything was known. Raise it."
                ) from None

    return asked()


def _read(fit: Result, job: Job, run: Run) -> tuple[Array, tuple[str, ...], Evidence]:
    run.progress.phase("reading the fit")
    read = read_trace(fit, job.compiled, job.labels, run.cores)
    if "evidence" in to_groups(fit):  # our draws are not chains, and have had better checks
        evidence = read_evidence(fit, "fit")
        rounded = zip(read.problems, codes_of(read.problems), strict=True)
        problems = evidence.problems + tuple(x for x, code in rounded if code == "float_range")
    else:
        evidence = bridged_evidence(job, read, None, None, run)[1]
        problems = evidence.problems
    if evidence.method != "bridge":
        problems += evidence.normalizer.problems
    if evidence.normalizer.problems or not evidence.normalized:
        evidence = replace(evidence, normalizer=Estimate(math.nan, math.inf))
    inherited = tuple(prefixed("In the fit: ", each) for each in dict.fromkeys(problems))
    return read.points.reshape(-1, job.compiled.size), inherited, evidence
