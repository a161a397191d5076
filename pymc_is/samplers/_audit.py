"""Hand an algorithm's answer to the audit, with a strength that follows what was proved."""

import copy
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from pymc_is._budget import current_budget
from pymc_is.core._events import Event, EventKind
from pymc_is.core._protocols import Array, Proposal, Rng
from pymc_is.core.audit._audit import AuditPlan, Finding, audit
from pymc_is.core.audit._subject import Answer, AuditedVariable
from pymc_is.core.errors._codes import Problem
from pymc_is.core.errors._estimate import Estimate
from pymc_is.core.weights._log_weights import normalize
from pymc_is.core.weights._resampling import resample
from pymc_is.latent._draws import Completion
from pymc_is.latent._guards import Probes
from pymc_is.latent._marginal import MarginalModel
from pymc_is.latent._nodes import Unsuitable
from pymc_is.model._compiled import CompiledModel
from pymc_is.model.prior._redraw import redrawn
from pymc_is.proposals._prior import prior_proposal
from pymc_is.runtime._run import Run

T = TypeVar("T")
#: Guessed seconds of one core for the audit's draws, for those of the prior, and for the jumps.
_DRAWING, _PRIOR, _JUMPING = 0.03, 0.004, 0.02
#: Those for scouts, if only global variables may have other modes, and if any may.
_GLANCE, _SCOUTING = 0.004, 0.08
#: After a run of so many guessed seconds all these grow in step with it, up to so many times.
_USUAL_RUN, _MOST_GROWTH = 1.0, 8
#: The most values in the audit's draws, and the draws of each kind for a concave log density.
_MOST_VALUES, _FEW_DRAWS = 2**21, 256
#: About the evaluations of the density for each draw that jumps to where the noise vanishes.
_INTERPOLANT_EVALUATIONS = 100
UNCHECKED = Problem(
    "budget",
    "The budget ran out before the answer had been checked. Raise `max_evaluations` or "
    "`max_seconds`.",
)


class Attempt(NamedTuple, Generic[T]):
    """What an algorithm found: the target on which it ended, weighted points, and its log Z.

    `log_target` is the density that it stored. `keys` seeded a noisy target, if the points did not.
    It `is_cut` if the budget ended it.
    """

    found: T
    target: CompiledModel
    points: Array
    log_weight: Array
    estimate: Estimate
    log_target: Array | None = None
    keys: Array | None = None
    is_cut: bool = False

    def rows(self, rng: Rng, count: int) -> Array:
        """Return the flat places of so many equally weighted draws, in order."""
        if not (self.log_weight > -np.inf).any():
            raise Unsuitable("their integral came out as zero at every draw")
        return resample(rng, normalize(self.log_weight.ravel()), count)

    @property
    def flat(self) -> Array:
        """The ``(n, size)`` points."""
        return self.points.reshape(self.log_weight.size, self.points.shape[-1])

    def probes(self, rng: Rng) -> Probes:
        """Return where to check the conditional."""
        return Probes.of(self.flat[self.rows(rng, 4000)], self.target.discrete)


class ModelUnderAudit:
    """The `AuditedModel` of a PyMC model, whose density may be replaced by another `target`."""

    def __init__(self, joint: CompiledModel, target: CompiledModel | None = None) -> None:
        self._joint, self.target = joint, target or joint
        names = list(joint.graph.sites)
        lineages = [joint.graph.lineage([name]) for name in names]
        self.variables = [
            AuditedVariable(
                each.name,
                np.arange(joint.size)[each.slice],
                each.shape,
                tuple(i for i, x in enumerate(lineages) if each.name in x and i != place),
            )
            for place, each in enumerate(joint.variables)
        ]

    @cached_property
    def prior(self) -> Proposal:
        return prior_proposal(self._joint)

    def for_jumps(self) -> "ModelUnderAudit":
        twin = copy.copy(self)
        if self.target is self._joint:
            twin.target = self._joint.unwatched()
        return twin

    def redrawn(self, rng: Rng, points: Array, places: Sequence[int]) -> Array | None:
        return redrawn(self._joint, points, [self.variables[i].name for i in places], rng)


def audited(
    joint: CompiledModel,
    completion: Completion | None,
    outcome: Attempt,
    run: Run,
    *,
    is_second: bool = False,
    is_repaired: bool = False,
    earlier: Mapping[str, Array] | None = None,
) -> Finding | None:
    """Audit an outcome against `joint`, once a `completion` has added any other variables.

    An audit `is_second` if each part of the answer has passed one already. An answer that
    `is_repaired` gets the strongest: where one mode was missed, others often are. `earlier` holds
    the coordinates of some variables in the draws of a nearby model.
    """
    if not joint.size:
        return None
    run.progress.phase("auditing the answer")
    rng, budget = run.rng(), current_budget()
    growth = float(np.clip(budget.spent * outcome.target.seconds / _USUAL_RUN, 1, _MOST_GROWTH))
    growth = _MOST_GROWTH if is_repaired else growth
    seconds = 2 * joint.seconds + 8e-9 * joint.size + 2e-7
    suspects = _suspects(joint, completion, is_second)
    is_proved = len(suspects) < joint.size
    drawing = seconds + (completion.seconds_to_complete if completion else 0)
    count = np.clip(growth * _DRAWING * (1 if is_proved else 3) / drawing, 128, 4000)
    count = min(count, outcome.log_weight.size, max(_MOST_VALUES // joint.size, 16))
    if joint.is_concave:  # only the draws themselves can be wrong
        count = min(count, _FEW_DRAWS)
    wanted = np.array(
        [
            count,
            np.clip(growth * _PRIOR / seconds, 32, _FEW_DRAWS if joint.is_concave else 4096),
            np.clip(growth * _JUMPING / seconds, 256, 8192) * (not joint.is_concave),
            np.clip(growth * (_GLANCE if is_proved else _SCOUTING) / (seconds + 1e-6), 128, 4e5),
        ]
    )
    # A budget that is nearly spent leaves a weaker audit, but never none.
    share = np.clip(budget.left_with_grace / (2 * wanted.sum()), 0.02, 1)
    count, prior_draws, jumps, scouts = np.ceil(share * wanted).astype(int).tolist()
    scouts = scouts if len(suspects) else 0
    plan = AuditPlan(prior_draws, jumps, scouts, suspects, not is_second)
    if earlier:
        plan = plan._replace(earlier=_placed(joint, earlier))
    # An exact integral follows the noise to zero. Any other may give out on the way.
    if not (is_second or (isinstance(completion, MarginalModel) and completion.is_exact)):
        affordable = budget.left_with_grace / (4 * _INTERPOLANT_EVALUATIONS)
        plan = plan._replace(interpolants=int(min(jumps // 4, affordable)))
    answer = _answer(joint, completion, outcome, outcome.rows(rng, count), rng, run.cores)
    return audit(ModelUnderAudit(joint), answer, plan, rng, run.cores)


def _placed(joint: CompiledModel, coordinates: Mapping[str, Array]) -> Array:
    """Return points of a model from the coordinates of some variables, with NaN for the others."""
    points = np.full((len(next(iter(coordinates.values()))), joint.size), np.nan)
    for variable in joint.variables:
        points[:, variable.slice] = coordinates.get(variable.name, np.nan)
    return points


def _suspects(joint: CompiledModel, completion: Completion | None, is_second: bool) -> Array:
    """Return the coordinates along which nothing has ruled out another mode."""
    if is_second or joint.is_concave:
        return np.empty(0, int)
    if isinstance(completion, MarginalModel) and completion.integrator.is_proved:
        return np.flatnonzero(completion.is_global)
    return np.arange(joint.size)


def _answer(
    joint: CompiledModel,
    completion: Completion | None,
    outcome: Attempt,
    rows: Array,
    rng: Rng,
    threads: int,
) -> Answer:
    points = outcome.flat[rows]
    with np.errstate(all="ignore"):
        if completion:
            keys = outcome.keys
            keys = completion.draw_keys(points, rng) if keys is None else keys.ravel()[rows]
            points, stored = completion.complete(points, keys, threads)
        elif outcome.log_target is None:
            stored = joint.terms(points, threads).sum(axis=1)
        else:
            stored = outcome.log_target.ravel()[rows]
    return Answer(points, stored, outcome.estimate, completion.joint_limits if completion else None)


def history_line(finding: Finding) -> str:
    """Say what an audit found."""
    return str(Event(EventKind.AUDIT, {"finding": finding.phrase}))


def as_problem(finding: Finding) -> str:
    """Return the problem of an answer that could not be repaired."""
    advice = (
        "The evidence is too low. Remove a symmetry of the model, or reparametrise it."
        if finding.code == "missed_mass"
        else "Try other values of `latent`, and please report this model."
    )
    return Problem(finding.code, f"{history_line(finding)} {advice}")
