"""A user's mixture of proposals."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pymc_is._checks import check_number
from pymc_is.core._protocols import Proposal, Rng
from pymc_is.core.mixtures._defensive import DefensiveMixture
from pymc_is.model._compiled import CompiledModel
from pymc_is.proposals._prior import OwnScale
from pymc_is.proposals._support import support_problems


class MixtureProposal:
    """A mixture of proposals of any kind, to pass as ``proposal=``.

    Each draw is weighted by the density of the whole mixture. So its weight is never more than one
    part alone would give it, divided by that part's probability.

    Parameters
    ----------
    parts : sequence
        Anything that `sample_importance` takes as a proposal, if it is normalised. A part may cover
        only some of the target's support.
    weights : sequence of float, optional
        In proportion to the probability of each part. Equal by default.

    Attributes
    ----------
    parts : tuple
    weights : tuple of float
        They sum to 1.

    Examples
    --------
    >>> import pymc as pm
    >>> import pymc_is as pmis
    >>> left, right = {"x": pm.Normal.dist(-3, 1)}, {"x": pm.Normal.dist(3, 1)}
    >>> pmis.MixtureProposal([left, right], weights=[1, 3]).weights
    (0.25, 0.75)
    """

    def __init__(self, parts: Sequence[Any], weights: Sequence[float] | None = None) -> None:
        if isinstance(parts, str) or not isinstance(parts, Sequence):
            raise TypeError(f"parts must be a list of proposals, not a {type(parts).__name__}.")
        if not parts:
            raise ValueError("parts is empty: a mixture needs at least one proposal.")
        given = [1.0] * len(parts) if weights is None else np.ravel(weights).tolist()
        shares = np.array([check_number("Each of the weights", weight) for weight in given])
        if len(shares) != len(parts):
            raise ValueError(f"There are {len(parts)} parts, but {len(shares)} weights.")
        if (shares < 0).any() or not shares.any():
            raise ValueError(f"weights must not be negative or all zero, but they are {given}.")
        self.parts = tuple(parts)
        self.weights: tuple[float, ...] = tuple((shares / shares.sum()).tolist())

    @classmethod
    def defensive(cls, proposal: Any, prior_weight: float = 0.1) -> "MixtureProposal":
        """Mix `proposal` with the prior, which must be proper.

        No weight can then exceed the largest likelihood over `prior_weight`, however light the
        tails of `proposal` are.

        Parameters
        ----------
        proposal
            Any normalised proposal.
        prior_weight : float
            The share of draws that come from the prior, between 0 and 1.

        Returns
        -------
        MixtureProposal
        """
        share = check_number("prior_weight", prior_weight, 0, 1)
        return cls([proposal, "prior"], [1 - share, share])

    def __repr__(self) -> str:
        weights = ", ".join(f"{weight:.3g}" for weight in self.weights)
        return f"MixtureProposal({list(self.parts)!r}, weights=[{weights}])"


def mix_proposals(
    parts: Sequence[Proposal], shares: Sequence[float], compiled: CompiledModel, rng: Rng
) -> Proposal:
    """Mix resolved `parts`, and look for a gap in the support if each of them has one."""
    if len(parts) == 1:
        return parts[0]
    if not all(part.normalized for part in parts):
        raise ValueError(
            "A part of the mixture is not normalised. The density of a mixture needs the constant "
            "of every part."
        )
    mixture = DefensiveMixture(parts, shares)
    if mixture.problems:
        whole: Any = mixture
        mixture.problems = tuple(
            support_problems(whole, OwnScale(mixture, compiled), compiled, rng)
        )
    return mixture
