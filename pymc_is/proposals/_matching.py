"""Check that what a user proposes for a variable fits that variable."""

from math import prod

from pymc_is._compat._pymc import is_a
from pymc_is.model import _distributions as families
from pymc_is.model._compiled import CompiledModel, suggest
from pymc_is.model._graph import Site


def free_site(target: CompiledModel, name: object) -> Site:
    """Return the free variable that a proposal names, or say what else the name is."""
    graph, model = target.graph, target.model
    if isinstance(name, str) and name in graph.sites:
        return graph.sites[name]
    start = f"The proposal names {name!r}, which is"
    kinds = {
        "a Deterministic": model.deterministics,
        "observed": model.observed_RVs,
        "a Potential": model.potentials,
        "data": model.data_vars,
    }
    for kind, variables in kinds.items():
        if any(variable.name == name for variable in variables):
            free = ", ".join(map(repr, graph.sites)) or "none"
            raise ValueError(f"{start} {kind}. Only free variables are proposed: {free}.")
    for site in graph.sites.values():
        if site.value.name == name:
            raise ValueError(f"{start} transformed. Propose {site.name!r}, on its own scale.")
    raise ValueError(f"{start} not a free variable of the model. {suggest(name, graph.sites)}")


def surface_of(site: Site) -> str | None:
    """Return where a variable lies if it has fewer coordinates than elements."""
    if prod(site.value_shape) == prod(site.shape):
        return None
    for link in site.links:
        if is_a(link, "SimplexTransform", "SumTo1"):
            return families.SIMPLEX
        if is_a(link, "ZeroSumTransform"):
            return families.zero_sum(len(getattr(link, "zerosum_axes", None) or link.dims))
        if is_a(link, "CholeskyCorrTransform"):
            return families.CORRELATION
        if is_a(link, "CholeskyCovTransform"):
            return families.SYMMETRIC
    return f"the surface of its transform, {type(site.links[0]).__name__}"


def shape_error(site: Site, shape: tuple[int, ...]) -> ValueError:
    """Return the error for a proposal of the wrong shape."""
    return ValueError(
        f"The proposal for {site.name!r} has shape {shape}, but the variable has shape "
        f"{site.shape}."
    )


def check_discrete(site: Site, discrete: bool) -> None:
    """Refuse a discrete proposal for a continuous variable, and the reverse."""
    if discrete != site.discrete:
        kinds = ("continuous", "discrete")
        raise ValueError(
            f"The proposal for {site.name!r} is {kinds[discrete]}, but the variable is "
            f"{kinds[site.discrete]}."
        )


def check_surface(site: Site, surface: str | None) -> None:
    """Refuse a proposal whose density is not one on the space where the variable lies."""
    own = surface_of(site)
    if surface != own:
        proposed, wanted = (f"lies on {s}" if s else "fills its space" for s in (surface, own))
        raise ValueError(
            f"The proposal for {site.name!r} {proposed}, but the variable {wanted}, so their "
            "densities cannot be compared. Propose from the same kind of distribution as the "
            "prior, or leave the variable out."
        )
