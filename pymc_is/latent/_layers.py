"""Sort a model's coordinates into the layers of a whitening, by how its variables are coupled."""

import math
from collections.abc import Sequence
from contextlib import suppress
from itertools import pairwise

import numpy as np

from pymc_is._compat._pymc import is_a
from pymc_is.compiler.tape._coupling import Coupling
from pymc_is.compiler.tape._reverse import NoDerivative
from pymc_is.core._protocols import Array
from pymc_is.core.mixtures._transport import CholeskyRow
from pymc_is.core.mixtures._whitening import Layout
from pymc_is.latent._factors import factorized
from pymc_is.latent._nodes import Unsuitable
from pymc_is.latent._preconditioner import SparsePreconditioner
from pymc_is.latent._structure import FEWEST_LATENT, Structure
from pymc_is.model._compiled import CompiledModel

#: The fewest transformed values that are taken for effects. Fewer are more often scales.
_FEWEST_TRANSFORMED = 16
#: The most coordinates in one of many independent blocks, and in a layer that is one block.
_LARGEST_BLOCK, LARGEST_DENSE = 16, 400
_NO_BLOCKS = np.empty((0, 0), int)


def cholesky_rows(model: CompiledModel) -> list[CholeskyRow]:
    """Find the rows, but the first, of each packed Cholesky factor of a covariance."""
    rows = []
    for variable in model.variables:
        links, place = model.graph.sites[variable.name].links, variable.slice
        if len(links) == len(variable.shape) == 1 and is_a(links[0], "CholeskyCovPacked"):
            ends = place.start + np.cumsum(np.arange(1, math.isqrt(2 * variable.shape[0]) + 1))
            rows += [CholeskyRow(slice(start, end - 1), end - 1) for start, end in pairwise(ends)]
    return rows


def layout_of(
    model: CompiledModel, structure: Structure | None, native: bool
) -> tuple[Layout, SparsePreconditioner | None, bool]:
    """Return the layout, any preconditioner, and whether they have room for all correlations.

    Small variables come first. The large ones that are independent in equal blocks come last. A
    layer that is too large to be one block is taken for independent coordinates. In `native` code,
    a preconditioner of all the large variables may make them nearly so.
    """
    maps = cholesky_rows(model)
    columns = {each.name: np.arange(model.size)[each.slice] for each in model.variables}
    names = sorted((name for name in columns if len(columns[name])), key=lambda x: len(columns[x]))
    diagonals = [row.diagonal for row in maps]

    def is_large(own: Array) -> bool:
        fewest = _FEWEST_TRANSFORMED if model.transformed[own[0]] else FEWEST_LATENT
        return len(own) >= fewest and own[-1] not in diagonals

    def joined(chosen: Sequence[str]) -> Array:
        return np.concatenate([np.empty(0, int), *(columns[name] for name in chosen)])

    large = [name for name in reversed(names) if is_large(columns[name])]
    leaves, blocks = _in_blocks(structure, large) if structure else ([], _NO_BLOCKS)
    small = joined([name for name in names if name not in large])
    coupled = joined([name for name in large if name not in leaves])
    parents = {x for name in names for x in model.graph.lineage([name]) if x != name}
    is_centred = any(model.transformed[columns[name]].any() for name in names if name in parents)

    def layout(*layers: Array) -> Layout:
        filled = (each for each in (_as_layer(small), *layers) if each.size)
        return Layout(tuple(filled), model.transformed, tuple(maps), is_centred)

    if structure and native and len(small) <= LARGEST_DENSE < len(coupled):
        sparse = layout(joined(large)[:, None])
        with suppress(NoDerivative, Unsuitable):
            return sparse, SparsePreconditioner(structure, large, sparse), True
    is_complete = max(len(small), len(coupled)) <= LARGEST_DENSE
    return layout(_as_layer(coupled), joined(leaves)[blocks]), None, is_complete


def _as_layer(columns: Array) -> Array:
    return columns[None] if len(columns) <= LARGEST_DENSE else columns[:, None]


def _in_blocks(structure: Structure, names: Sequence[str]) -> tuple[list[str], Array]:
    """Return as many of the variables as form equal blocks, and each block's places among them."""
    factors = factorized(list(structure.terms.values()), structure.nodes(names))
    leaves, blocks = list[str](), _NO_BLOCKS
    for name in names:
        coupling = Coupling(factors, structure.nodes([*leaves, name]))
        sizes = coupling.sizes
        if sizes.min() == sizes.max() <= _LARGEST_BLOCK and coupling.count >= FEWEST_LATENT:
            leaves.append(name)
            blocks = np.argsort(coupling.labels, kind="stable").reshape(coupling.count, -1)
    return leaves, blocks
