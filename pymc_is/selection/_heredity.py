"""Strong heredity: an interaction may be in only if all of its parents are."""

from collections import defaultdict
from collections.abc import Mapping
from graphlib import CycleError, TopologicalSorter

import numpy as np
from scipy import special

from pymc_is.core._protocols import Array
from pymc_is.selection._design_matrix import Encoding
from pymc_is.selection.linear._subset_prior import SubsetPrior

#: The most terms that the sum over allowed subsets may go through.
_MOST_WORK = 5_000_000
#: What is still to be decided: for each unit, a mask of the parents that it waits for, and its
#: number if it is a parent itself, or else -1 and its log odds.
_Pending = tuple[tuple[int, int, float], ...]


def ancestry(encoding: Encoding, owners: Mapping[str, str]) -> dict[str, set[str]]:
    """Return all that each predictor needs, parents first. `owners` has each term's predictor."""
    needs: dict[str, set[str]] = {owner: set() for owner in owners.values()}
    for name, lower in encoding.lower_terms().items():
        if name in owners:
            needs[owners[name]] |= {owners[term] for term in lower if term in owners} - {
                owners[name]
            }
    if not any(needs.values()):
        raise ValueError(
            "heredity=True needs an interaction beside its parents: a term 'a:b' of a formula, or "
            "a column of that name, with 'a' or 'b'."
        )
    try:
        order = list(TopologicalSorter({n: sorted(x) for n, x in needs.items()}).static_order())
    except CycleError as error:
        raise ValueError(
            f"Under heredity, the groups {error.args[1][1:]} need each other."
        ) from None
    for name in order:
        needs[name] = needs[name].union(*(needs[parent] for parent in needs[name]))
    return {name: needs[name] for name in order}


def log_allowed_mass(prior: SubsetPrior, edges: Array) -> float | None:
    """Sum a prior over the subsets that heredity allows. Too much work gives None."""
    by_count = log_allowed_by_count(prior, edges)
    return None if by_count is None else float(special.logsumexp(by_count))


def prior_inclusion(prior: SubsetPrior, edges: Array) -> Array:
    """Return each unit's probability under heredity, or NaN if that is too much work."""
    if not len(edges):
        return prior.inclusion
    units, by_count = len(prior.log_odds), log_allowed_by_count(prior, edges)
    if by_count is None:
        return np.full(units, np.nan)

    def probability(unit: int) -> float:
        barred = np.where(np.arange(units) == unit, -np.inf, prior.log_odds)
        without = log_allowed_mass(SubsetPrior(barred, prior.by_count), edges)
        return np.nan if without is None else -np.expm1(without - special.logsumexp(by_count))

    # Units that look alike nearly always are. If they are not, the mean count shows it.
    _, firsts, kinds = np.unique(_looks(prior, edges), return_index=True, return_inverse=True)
    found = np.array(list(map(probability, firsts)))[kinds]
    if not abs(found.sum() - special.softmax(by_count) @ np.arange(len(by_count))) < 1e-9:
        found = np.array(list(map(probability, range(units))))
    return found


def _looks(prior: SubsetPrior, edges: Array) -> Array:
    """Number the units by their odds, by those of their relatives, and so on outward."""
    looks = np.unique(prior.log_odds, return_inverse=True)[1]
    for _ in range(len(looks)):
        relatives = np.zeros((len(looks), 2, looks.max() + 1), int)
        for side in (0, 1):
            np.add.at(relatives[:, side], (edges[:, side], looks[edges[:, 1 - side]]), 1)
        rows = np.column_stack([looks, relatives.reshape(len(looks), -1)])
        before, looks = looks, np.unique(rows, axis=0, return_inverse=True)[1].ravel()
        if looks.max() == before.max():
            break
    return looks


def log_allowed_by_count(prior: SubsetPrior, edges: Array) -> Array | None:
    """Do as `log_allowed_mass`, for each number of units from 0.

    `edges` pairs each unit with each of its ancestors. The parents are decided one by one, and the
    histories that leave the same problem are merged, each with its mass by the count so far.
    """
    if not len(edges):
        return prior.log_count_mass
    units, parents = len(prior.log_odds), set(edges[:, 1].tolist())
    masks = [0] * units
    for unit, parent in edges.tolist():
        masks[unit] |= 1 << parent

    def settled(pending: list[tuple[int, int, float]], mass: Array) -> tuple[_Pending, Array]:
        for mask, unit, log_odds in pending:
            if not mask and unit < 0:
                mass = np.logaddexp(mass, _with_one_more(mass, log_odds))
        return tuple(sorted(each for each in pending if each[0] or each[1] >= 0)), mass

    first = [(masks[j], j if j in parents else -1, float(prior.log_odds[j])) for j in range(units)]
    states, work = dict([settled(first, np.append(0.0, np.full(units, -np.inf)))]), 0
    for parent in sorted(parents, key=lambda j: masks[j].bit_count()):
        bit, log_odds = 1 << parent, float(prior.log_odds[parent])
        later: dict[_Pending, Array | float] = defaultdict(lambda: -np.inf)
        for pending, mass in states.items():
            work = work + len(pending) + 50
            if work > _MOST_WORK:
                return None
            rest = [each for each in pending if each[1] != parent]
            outcomes = [(tuple(each for each in rest if not each[0] & bit), mass)]
            if len(rest) < len(pending):
                freed = [(mask & ~bit, *others) for mask, *others in rest]
                outcomes.append(settled(freed, _with_one_more(mass, log_odds)))  # type: ignore[arg-type]
            for key, value in outcomes:
                later[key] = np.logaddexp(later[key], value)
        states = {key: np.asarray(mass) for key, mass in later.items()}
    return states[()] + prior.by_count


def _with_one_more(mass: Array, log_odds: float) -> Array:
    return np.concatenate([[-np.inf], mass[:-1] + log_odds])
