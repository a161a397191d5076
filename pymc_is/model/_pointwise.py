"""The log likelihood of each observation, or the log prior of each value, as ArviZ needs them."""

from collections.abc import Mapping

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_is._checks import check_memory
from pymc_is._compat._state import building_graphs
from pymc_is.compiler import stabilised, substitute
from pymc_is.core._protocols import Array
from pymc_is.model._compiled import CompiledModel
from pymc_is.model._graph_utils import draws_at_random, like, plain


class PointwiseDensity:
    """One such `group`, as a function of the free variables. Making it fails if there is none."""

    def __init__(self, compiled: CompiledModel, group: str = "log_likelihood") -> None:
        self.group, graph, is_prior = group, compiled.graph, group == "log_prior"
        variables = compiled.model.free_RVs if is_prior else compiled.model.observed_RVs
        if not (variables or is_prior):
            raise ValueError(
                "log_likelihood=True needs an observed variable, and the model has none. A "
                "Potential has no value for each observation."
            )
        self._free, self._names, terms = list(graph.sites), [rv.name for rv in variables], []
        labels = compiled.labels()
        dims = dict(labels.dims)
        with building_graphs():
            inputs = [pt.tensor(dtype="float64", shape=site.shape) for site in graph.sites.values()]
            pairs = zip(graph.sites.values(), inputs, strict=True)
            memo = {site.rv: like(site.rv, x) for site, x in pairs} | graph.observed
            for rv in variables:
                parents = substitute(rv.owner.inputs, dict(memo))
                try:
                    alone = rv.owner.clone_with_new_inputs(parents).outputs[rv.index]
                    term = pm.logp(alone, memo[rv], warn_rvs=False)
                    terms.append(plain(term))
                except Exception as error:  # as for variables that share one density
                    raise ValueError(_refusal(group, rv.name)) from error
                if hasattr(term.type, "dims"):  # they need not be the variable's first ones
                    dims[rv.name] = list(term.type.dims)
                if draws_at_random(terms[-1]):
                    raise ValueError(_refusal(group, rv.name))
            self._function = graph.function(inputs, stabilised(terms))
        self.labels = labels._replace(dims=dims)
        self._width = compiled.size if is_prior else sum(x.size for x in labels.observed.values())

    def check_room(self, draws: int) -> None:
        """Refuse so many draws if their values cannot fit in memory."""
        what = f"The {self.group.replace('_', ' ')} of {self._width:,} values at {draws:,} draws"
        check_memory(8.0 * draws * self._width, what, "Use fewer draws.")

    def __call__(self, draws: Mapping[str, Array], shape: tuple[int, ...]) -> dict[str, Array]:
        """Return ``(chain, draw, ...)`` arrays, from such `draws` of every free variable."""
        n = int(np.prod(shape))
        flat = [np.reshape(draws[name], (n, *draws[name].shape[2:])) for name in self._free]
        found = zip(self._names, self._function(*flat, n=n), strict=True)
        return {name: x.reshape(*shape, *x.shape[1:]) for name, x in found}


def _refusal(group: str, name: str) -> str:
    return (
        f"{group}=True needs the density of {name!r} alone, given its parents, and PyMC has none."
    )
