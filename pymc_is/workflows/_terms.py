"""The terms of a model, the subsets of them that are models, and their prior."""

import itertools
import re
from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse.csgraph import connected_components

from pymc_is._checks import check_number
from pymc_is.core._protocols import Array
from pymc_is.model._bambi import is_bambi, term_names
from pymc_is.model._compiled import CompiledModel, suggest
from pymc_is.model._ranges import value_range

#: The most terms that interactions may tie together.
_MOST_TIED = 20


class Terms:
    """The terms that may be left out.

    Attributes
    ----------
    names, always : list of str
        Those that vary, and those that are in every model.
    variables : list of str
        The free variable that is zero without each.
    needs : ndarray
        Whether the term of a row is only in models that have the term of a column.
    prior : ndarray
        The probability of each, before the models that lack what a term needs are ruled out.
    """

    def __init__(
        self, compiled: CompiledModel, source: Any, terms: Any, always: Any, prior: Any
    ) -> None:
        graph = compiled.graph
        known = {name: name for name in graph.sites}
        if is_bambi(source):
            usual = term_names(source)
            for name, ending in itertools.product([*usual, "Intercept"], ("_centered", "_offset")):
                if name + ending in graph.sites:
                    known[name] = name + ending
            usual = [name for name in usual if name in known]
        else:
            parents = {x for name in graph.sites for x in graph.lineage([name]) if x != name}
            usual = [
                n for n, x in graph.sites.items() if not (x.links or x.discrete or n in parents)
            ]
        named = _names("terms", usual if terms is None else terms, known)
        kept = _names("always", always, known)
        self.always = [
            name
            for name in dict.fromkeys([*named, *kept])
            if any(_needs(x, name) or x == name for x in kept)
        ]
        self.names = [name for name in named if name not in self.always]
        if not self.names:
            raise ValueError("No term is left to compare. Name some in terms, and fewer in always.")
        self.variables = [known[name] for name in self.names]
        for name in self.variables:
            low, high = value_range(graph.sites[name].rv)
            if graph.sites[name].discrete or not low <= 0 <= high:
                raise ValueError(f"{name!r} cannot be a term: it is discrete, or cannot be zero.")
        self.needs = np.array([[_needs(a, b) for b in self.names] for a in self.names])
        given = prior if isinstance(prior, Mapping) else dict.fromkeys(self.names, prior)
        _names("prior_inclusion", list(given), self.names)
        self.prior = np.array(
            [check_number("prior_inclusion", given.get(x, 0.5), 0, 1) for x in self.names]
        )

    def is_model(self, subsets: Array) -> Array:
        """Say of each row of flags whether its terms have all that they need."""
        return ~((subsets @ self.needs) & ~subsets).any(axis=1)

    def implied(self, term: int, is_in: bool) -> Array:
        """Mark a term, and those that must be in the model with it, or out of it with it."""
        others = self.needs[term] if is_in else self.needs[:, term]
        return others | (np.arange(len(self.names)) == term)

    def log_prior(self, subsets: Array) -> Array:
        """Return the log prior probability of each of some models."""
        return np.log(np.where(subsets, self.prior, 1 - self.prior)).sum(axis=1) - self.log_mass

    @cached_property
    def _parts(self) -> list[tuple[Array, Array, Array]]:
        """List the sets of terms that are tied together, with their models and the mass of each."""
        count, labels = connected_components(self.needs, directed=False)
        parts = []
        for own in (np.flatnonzero(labels == label) for label in range(count)):
            if len(own) > _MOST_TIED:
                raise ValueError(
                    f"Interactions tie {len(own)} terms together, and at most {_MOST_TIED} can "
                    "be. Use always=."
                )
            subsets = np.zeros((2 ** len(own), len(self.names)), bool)
            subsets[:, own] = np.arange(2 ** len(own))[:, None] >> np.arange(len(own)) & 1
            subsets = subsets[self.is_model(subsets)]
            parts.append(
                (own, subsets, np.where(subsets, self.prior, 1 - self.prior)[:, own].prod(axis=1))
            )
        return parts

    @property
    def log_mass(self) -> float:
        """The log of the probability that independent terms make a model."""
        return float(sum(np.log(mass.sum()) for *_, mass in self._parts))

    @property
    def inclusion(self) -> Array:
        """The prior probability of each term."""
        return np.sum([mass @ subsets / mass.sum() for _, subsets, mass in self._parts], axis=0)

    @property
    def count(self) -> float:
        """The number of models."""
        return float(np.prod([float(len(subsets)) for _, subsets, _ in self._parts]))

    def models(self) -> Array:
        """Return a row of flags for each model."""
        every = itertools.product(*(subsets for _, subsets, _ in self._parts))
        return np.array([np.any(rows, axis=0) for rows in every])

    def sides(self, subsets: Array, term: int, matched: bool) -> tuple[Array, Array]:
        """Mark the models for a term, and those against it.

        If they are `matched`, they differ in that term alone, and none has an interaction of it.
        """
        has = subsets[:, term]
        if not matched:
            return has, ~has
        has_interaction = subsets[:, self.needs[:, term]].any(axis=1)
        is_matched = ~has_interaction & subsets[:, self.needs[term]].all(axis=1)
        return has & is_matched, ~has & is_matched

    def label(self, subset: Array) -> str:
        """Return the name of a model."""
        return " + ".join([*self.always, *itertools.compress(self.names, subset)]) or "none"


def _names(argument: str, given: Any, known: Iterable[str]) -> list[str]:
    if isinstance(given, str) or hasattr(given, "owner"):
        given = [given]
    if not isinstance(given, Iterable):
        raise TypeError(f"{argument} must be a list of names, not {given!r}.")
    names, known = [getattr(each, "name", each) for each in given], list(known)
    for name in names:
        if name not in known:
            raise ValueError(
                f"{argument} has {name!r}, which is not a term of the model. {suggest(name, known)}"
            )
    return [str(name) for name in dict.fromkeys(names)]


def _needs(term: str, other: str) -> bool:
    """Say whether a term is an interaction that holds the other, within the same grouping."""
    (own, _, group), (theirs, _, other_group) = term.partition("|"), other.partition("|")
    scopes = [name.rpartition("::") for name in (own, theirs)]
    factors = [set(re.split(r":(?![^(]*\))", name)) for *_, name in scopes]
    return group == other_group and scopes[0][0] == scopes[1][0] and factors[1] < factors[0]
