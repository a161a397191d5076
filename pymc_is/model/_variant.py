"""A copy of a model with some parts changed. The user's own stays as it is."""

from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

import pymc as pm

from pymc_is._compat._pymc import model_of_copies, with_additions
from pymc_is.compiler import copy_if_changed, substitute
from pymc_is.model._graph_utils import Symbol, like, plain, sources

#: Takes a variable, as a plain tensor, and returns what stands in its place.
Change = Callable[[Symbol], Symbol]


class ModelVariant:
    """The variables of `model`, but for those that it is `without`.

    Wherever a free variable or a ``pm.Data`` that has an entry in `changes` was used, the change of
    it is. Such a variable keeps its own prior. An observed variable that is left out stands for its
    data. Build it within `building_graphs`.
    """

    def __init__(
        self,
        model: pm.Model,
        changes: Mapping[Symbol, Change] | None = None,
        without: Collection[str] = (),
    ) -> None:
        self._model, self._changes, self._without = model, dict(changes or {}), set(without)
        self._copies: dict[Symbol, Symbol] = {}
        data = [var for var in self._changes if var.owner is None]
        self._memo = {var: like(var, self._changes[var](var)) for var in data}
        for rv in model.observed_RVs:
            if rv.name in self._without:
                self._memo[rv] = like(rv, plain(self.used(model.rvs_to_values[rv])))
        self._added: dict[bool, list[Symbol]] = {True: [], False: []}

    def _rebuilt(self, node: Any, inputs: list[Symbol]) -> Sequence[Symbol]:
        outputs = list(copy_if_changed(node, inputs))
        for place, old in enumerate(node.outputs):
            new = self._copies[old] = outputs[place]
            if new is not old:
                new.name = old.name
            if old in self._changes:
                outputs[place] = like(new, self._changes[old](plain(new)))
        return outputs

    def used(self, graph: Symbol) -> Symbol:
        """Return a graph of the model's variables, with the changes made."""
        return substitute([graph], self._memo, self._rebuilt)[0]

    def declared(self, var: Symbol) -> Symbol:
        """Return the copy of a variable, before its own change."""
        self.used(var)
        return self._copies.get(var, var)

    def add(self, name: str, graph: Symbol, is_potential: bool = False) -> None:
        """Add a Deterministic or a Potential, which is a graph of the copies."""
        self._added[is_potential].append(plain(graph).copy(name))

    def built(self, more: Sequence[Symbol] = ()) -> pm.Model:
        """Return the model, with `more` free variables. Its Deterministics are those added."""
        model, gone = self._model, self._without
        kept = object.__new__(type(model))
        vars(kept).update(vars(model))
        for name in ("free_RVs", "observed_RVs", "potentials"):
            setattr(kept, name, [var for var in getattr(model, name) if var.name not in gone])
        for name in ("rvs_to_values", "rvs_to_transforms", "rvs_to_initial_values"):
            setattr(
                kept, name, {k: x for k, x in getattr(model, name).items() if k.name not in gone}
            )
        for rv in kept.observed_RVs:
            kept.rvs_to_values[rv] = self.used(kept.rvs_to_values[rv])
        copies = {var: self.declared(var) for var in (*kept.basic_RVs, *kept.potentials)}
        view = model_of_copies(kept, copies, more)
        return with_additions(view, self._added[True], self._added[False])


def with_parents_apart(
    rv: Symbol, random: Collection[Symbol], build: Callable[[Symbol], Symbol]
) -> Symbol:
    """Return what `build` makes of `rv` while its parents are plain inputs, as PyMC wants them."""
    parents = {parent: parent.type() for parent in sources(rv.owner.inputs, random)}
    inputs = substitute(rv.owner.inputs, dict(parents))
    alone = rv.owner.clone_with_new_inputs(inputs).outputs[rv.index]
    return substitute([build(alone)], {new: old for old, new in parents.items()})[0]
