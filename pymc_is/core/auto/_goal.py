"""What the controller is asked for, and what its caller knows already."""

import math
from typing import NamedTuple

from pymc_is.core._protocols import Array, Proposal, Target
from pymc_is.core.mcmc._hamiltonian import Dynamics
from pymc_is.core.modes._known_mode import OnlyMode


class Leads(NamedTuple):
    """The `draws` of an answer that failed its audit, and `points` where it lacked mass."""

    draws: Array
    points: Array


class Hints(NamedTuple):
    """What is known of where the mass lies.

    Attributes
    ----------
    mode
        The only mode, if a search found just one.
    dynamics
        The target's equations of motion, if Hamiltonian chains are to be tried.
    leads
        What an audit found.
    is_searched
        Whether a search for modes has been made, so that another would add nothing.
    most_evaluations
        The work beyond which the caller would rather try another target.
    is_trial
        Whether only the chains are to be tried, as the caller has another target if they fail.
    has_reserve
        Whether the caller has a less noisy target, to take if a run on a noisy one fails.
    """

    mode: OnlyMode | None = None
    dynamics: Dynamics | None = None
    leads: Leads | None = None
    is_searched: bool = False
    most_evaluations: float = math.inf
    is_trial: bool = False
    has_reserve: bool = False


class Goal(NamedTuple):
    """Log Z is wanted to within `tolerance`, with `draws` draws for each chain.

    If Z is one term of a sum, the log of the terms so far is `log_others`. A small term needs less
    precision and fewer draws.
    """

    target: Target
    prior: Proposal
    draws: int
    tolerance: float
    hints: Hints = Hints()
    log_others: float = -math.inf
