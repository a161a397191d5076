"""Draw some variables afresh from their priors, given the present values of all the others."""

from collections.abc import Collection

from pymc_is.core._protocols import Array, Rng
from pymc_is.model._compiled import CompiledModel
from pymc_is.model.prior._draw import Source, fill
from pymc_is.model.prior._truncated import can_draw_truncated
from pymc_is.model.prior._variable_mass import variable_masses


def exact_sources(compiled: CompiledModel, names: Collection[str]) -> dict[str, Source]:
    """Return how to draw those of `names` whose term has mass 1 and is the density of the draws."""
    masses = variable_masses(compiled.graph, list(names))
    return {
        name: mass.source
        for name, mass in masses.items()
        if mass.source and mass.log_mass == 0 and not (mass.cut or mass.log_offset)
    }


def redrawn(
    compiled: CompiledModel, points: Array, names: Collection[str], rng: Rng
) -> Array | None:
    """Return `points` with fresh values of `names`, or None unless all have exact draws.

    A value that rounds onto a bound is not finite.
    """
    graph = compiled.graph
    sources = compiled.once(("sources", tuple(names)), lambda: exact_sources(compiled, names))
    if len(sources) < len(names):
        return None
    if not all(can_draw_truncated(graph.sites[name], graph, points) for name in names):
        return None
    given = {each.name: points[:, each.slice] for each in compiled.variables}
    sources = dict.fromkeys(graph.sites, Source.COORDINATES) | sources
    try:
        return fill(graph, sources, given, len(points), rng)[0]
    except Exception:  # a draw that has no method, or fails, may say so with any error
        return None
