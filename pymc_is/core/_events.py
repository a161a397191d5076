"""What a run did, step by step. The `history` of a result is rendered from these events."""

from collections.abc import Mapping
from enum import Enum
from typing import Any, NamedTuple

from pymc_is._budget import current_budget

_TWO_SIDED = (
    "importance sampling on {draws:,} draws{annealing}, and {walkers:,} Markov chains of "
    "{states:,} states. They put {beyond:.2%} of the mass above the cutoff, and gave log Z = "
    "{log_z}."
)


class EventKind(Enum):
    """Each value is the sentence that an event's figures fill in."""

    LEAVES = "Left out {names}, on which no data depend, until the end."
    STRATUM = "With {label}:"
    IMPOSSIBLE = "No filter found the data possible."
    SPLIT_AGAIN = "So the model was fitted again, {how}."

    INTEGRATED = "{how}. That leaves {size:,} global value(s).{limits}{noise}"
    ONE_GLOBAL_MODE = "A mode search from {starts} starts found one mode of the rest."
    JOINT_GIVEN_UP = "So Hamiltonian chains on all the variables were given up."
    TOO_COSTLY = "They would have taken over {evaluations:,.0f} gradients."
    NOT_INTEGRATED = "Could not integrate out {names}: {reason}."
    NOT_AT_MODE = "A fit at the mode of {names} does not serve: {reason}."
    OBJECTION = "At the posterior draws, {reason}."
    PLAN_BROKEN_OFF = "The work on {names} was broken off by `{limit}`."
    PARTICLES = (
        "With {particles:,} state particles, the log likelihood has an sd of {sd:.2g}. At the "
        "posterior's edge, with up to {most:,}, it has one of up to {edge_sd:.2g}."
    )

    ROUTE_REFUSED = "The route was passed over, as {reason}."
    ROUTE_TAKEN = "The route was taken, for a guessed {seconds:.2g} s."
    EXACT = "Nothing is left to sample, so the answer is exact."
    SUPPORT = "The prior hardly reaches the support, so a search found it."
    SUBSET_MODES = "A search that began on a subset of the rows found {modes} mode(s)."
    SUBSET_FAILED = (
        "A search that began on a subset of the rows found too many modes, or rough ones."
    )
    CONCAVE = "The log density is concave, so it has one mode."
    ONE_MODE = "A mode search from {starts} starts found one mode."
    NO_SINGLE_MODE = "A mode search from {starts} starts found no single smooth mode."
    CHAINS_SETTLED = "Hamiltonian chains from scattered starts settled together."
    CHAINS_UNSETTLED = "Hamiltonian chains from scattered starts did not settle together."
    TEMPERED = (
        "Explored by tempering from the prior, with {particles:,} particles a chain and up to "
        "{stages} stages: log Z = {log_z}."
    )

    FITTED = (
        "Fitted a proposal of {components} component(s), with an efficiency of {efficiency:.2g}."
    )
    MODES_ADDED = "A mode search added {modes} of those."
    TRIED_AGAIN = "Tried again, with {how}."
    PILOT = f"As a pilot, ran {_TWO_SIDED}"
    ESTIMATED = f"Ran {_TWO_SIDED}"
    BRIDGED = (
        "Ran {walkers} chains of {states:,} states, and bridged them to a normal by {paths:,} "
        "pairs of trajectories{annealing}. That gave log Z = {log_z}."
    )
    FAILED = "It failed the check(s) {codes}."
    AVERAGED = "Averaged {draws:,} filters, for log Z = {log_z}."
    AUDIT = "The audit found that {finding}."

    BROKEN_OFF = "The run was broken off by `{limit}`."
    CHAINS_ONLY = (
        "The budget ran out before the evidence was known. The posterior is that of {chains} "
        "gradient chains, with an R-hat of up to {r_hat:.3g} and an ESS of at least {ess:,.0f}."
    )
    FEW_COMPLETED = (
        "`max_seconds` left time to draw the latent values of only {draws:,} draws, which are "
        "repeated."
    )
    IMPRECISE = (
        "{cause} a standard error of {se:.2g}, above the tolerance of {tolerance:g}. {advice}"
    )

    TEMPERED_AGAIN = "Tempering from the prior missed a mode, so it was run again."
    REWEIGHTED = "Weighted the old particles in one step, which an independent check confirmed."
    MOVED = "Fitted afresh. One step of weighting was set aside: {reason}."


#: What a reader of `history` can tell from the events around it.
_UNSPOKEN = EventKind.ROUTE_REFUSED, EventKind.ROUTE_TAKEN


class Event(NamedTuple):
    """A step, with the route on which it was taken and the evaluations spent up to it."""

    kind: EventKind
    figures: Mapping[str, Any]
    route: str = ""
    evaluations: int = 0

    def __str__(self) -> str:
        return self.kind.value.format_map(self.figures)


class History:
    """The `events` of one call. New ones are put down to the present `route`."""

    def __init__(self) -> None:
        self.events: list[Event] = []
        self.route = ""

    def add(self, kind: EventKind, /, **figures: Any) -> Event:
        """Record an event, and return it."""
        event = Event(kind, figures, self.route, current_budget().spent_in_all)
        self.events.append(event)
        return event

    def rendered(self) -> str:
        """Return a line for each event."""
        return "\n".join(str(event) for event in self.events if event.kind not in _UNSPOKEN)
