"""The model without any one fold, or without its future, and what it says of each row."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import pytensor.tensor as pt
from scipy import sparse

from pymc_is._budget import spend
from pymc_is._compat._state import building_graphs
from pymc_is.compiler import BatchedFunction, Setting, stabilised
from pymc_is.compiler.tape._replace import replace
from pymc_is.core._protocols import Array, Rng
from pymc_is.latent._block_nodes import NodeSettings
from pymc_is.latent._factors import with_sparse_designs
from pymc_is.latent._left_out import FLOOR, LeftOutBlocks, RowNodes, left_out_blocks
from pymc_is.latent._marginal import structure_of
from pymc_is.latent._nodes import Unsuitable
from pymc_is.latent._parameter_checks import without_idle_checks
from pymc_is.model._compiled import CompiledModel
from pymc_is.model._graph_utils import Symbol, flatten
from pymc_is.model._rows import Rows
from pymc_is.model._term_tape import tape_of_values
from pymc_is.model._variant import ModelVariant
from pymc_is.workflows._folds import Folds
from pymc_is.workflows._inquiry import Inquiry
from pymc_is.workflows._neighbourhood import Neighbourhood

#: The Deterministics of the variant, by row, and the Potential that holds the rows that add up.
_LOG_DENSITY, _STATISTICS, _ADDED = "the rows", ("their means", "their PITs"), "the kept rows"


def fold_neighbourhood(inquiry: Inquiry, rows: Sequence[Rows], folds: Folds) -> Neighbourhood:
    """Return the variant whose setting is the steps that it keeps, or else a `without_fold`."""
    labels = folds.of_row.astype(np.float64)
    with building_graphs():
        if folds.origins is None:
            setting = Setting.of([0.0, 0.0])
            fold = pt.floor(setting[0] / pt.maximum(setting[1], 1e-9) + 0.5)
            weights = pt.where(pt.eq(labels, fold), 1 - setting[1], 1.0)
        else:
            setting = Setting.of([max(labels.max() + 1, folds.origins[-1] + folds.horizon)])
            weights = pt.clip(setting[0] - labels, 0.0, 1.0)
        gone = [*inquiry.leaves(), *(each.term for each in rows if not each.is_shared)]
        variant, added = ModelVariant(inquiry.compiled.model, without=gone), list[Symbol]()
        statistics = []
        for each, part in zip(rows, row_slices(rows), strict=True):
            term = variant.used(each.weighted(weights[part]))
            if each.is_shared:
                term -= variant.used(each.weighted(pt.ones(len(each.places))))
            if each.adds_up:
                added.append(term)
            else:
                variant.add(f"the kept rows of {each.term}", term, is_potential=True)
            variant.add(f"the checks of {each.term}", variant.used(each.checks), is_potential=True)
            is_alone = folds.origins is None and _is_one_to_a_fold(folds.of_row[part])
            statistics.append(each.predictive(weights[part], is_alone))
        variant.add(_ADDED, pt.add(np.float64(0), 0.0, *added), is_potential=True)
        variant.add(_LOG_DENSITY, variant.used(flatten([each.log_density for each in rows])))
        for name, parts in zip(_STATISTICS, zip(*statistics, strict=True), strict=True):
            variant.add(name, variant.used(flatten(parts)))
        model = variant.built()
    near = Neighbourhood(inquiry, model, setting)
    near.sums_counts = False  # a count without its rows may lie far beyond any cut that serves here
    return near


def without_fold(fold: Array | int) -> Array:
    """Return the setting that leaves a fold out. On the way there its weight falls from 1 to 0."""
    return np.stack(np.broadcast_arrays(fold, 1.0), axis=-1)


def row_slices(rows: Sequence[Rows]) -> list[slice]:
    """Return where the rows of each variable lie among all."""
    ends = np.cumsum([len(each.places) for each in rows]).tolist()
    return [slice(end - len(each.places), end) for each, end in zip(rows, ends, strict=True)]


def _is_one_to_a_fold(folds: Array) -> bool:
    return len(np.unique(folds)) == len(folds)


def is_pointwise(rows: Sequence[Rows], folds: Folds) -> bool:
    """Say whether the rows' own densities give the weights of all the folds."""
    parts = zip(rows, row_slices(rows), strict=True)
    return all(
        each.adds_up or (folds.origins is None and _is_one_to_a_fold(folds.of_row[part]))
        for each, part in parts
    )


def _function(joint: CompiledModel, names: tuple[str, ...]) -> BatchedFunction:
    """Return the function to some Deterministics, and last to the terms but the added rows."""
    graph, remedy = joint.graph, joint.remedy

    def build() -> BatchedFunction:
        outputs = graph.of_values([graph.derived[name] for name in names])
        others = [term for name, term in graph.terms.items() if name != _ADDED]
        outputs += [pt.add(0.0, *others)] if names == (_LOG_DENSITY,) else []
        outputs = stabilised(outputs) if remedy.step == 1 else outputs
        return graph.point_function(outputs, hot=True, backend=remedy.backend)

    return graph.cached(("rows", names, remedy.step), build)


def row_densities(joint: CompiledModel, points: Array, threads: int) -> tuple[Array, Array]:
    """Return the ``(point, row)`` log densities, and the sum of all the other terms."""
    spend(len(points))
    rows, others = _function(joint, (_LOG_DENSITY,))(points, threads=threads)
    return np.fmax(rows, FLOOR, out=rows), others


def row_statistics(joint: CompiledModel, points: Array, threads: int) -> list[Array]:
    """Return each row's mean and PIT value, given each point."""
    spend(len(points))
    return _function(joint, _STATISTICS)(points, threads=threads)


def summed_by_label(values: Array, labels: Array, count: int) -> Array:
    """Add up the columns that have each label."""
    if count == len(labels) and (labels == np.arange(count)).all():
        return values
    places = np.arange(len(labels))
    return values @ sparse.csc_array((np.ones(len(labels)), (places, labels)), (len(labels), count))


def blocks_of(joint: CompiledModel, folds: Array) -> LeftOutBlocks | None:
    """Return the small blocks of latent values that the folds inform most, if there are such."""

    def found() -> LeftOutBlocks | None:
        graph, structure = joint.graph, structure_of(joint)
        with building_graphs():
            wanted = graph.of_values([graph.derived[x] for x in (_LOG_DENSITY, *_STATISTICS)])
        if not (traced := tape_of_values(graph, wanted)):
            return None
        nodes = replace(traced[1], dict(zip(traced[0], structure.inputs.values(), strict=True)))
        rows, *statistics = without_idle_checks(with_sparse_designs(nodes))
        others = [term for name, term in structure.terms.items() if name != _ADDED]
        own = RowNodes(rows, others, statistics)
        return left_out_blocks(structure, own, folds, graph.backend != "numpy")

    with suppress(Unsuitable):
        return joint.once("left out", found)
    return None


@dataclass(frozen=True, eq=False)
class FoldWeigher:
    """The `Weigher` of all the folds at once, from the densities of the rows.

    With `nodes`, it integrates the `blocks_of` the folds out. Means and PIT values are costly and
    need less precision, so they get `fewer_nodes`.
    """

    joint: CompiledModel
    folds: Array
    adds_up: Array
    nodes: NodeSettings | None = None
    fewer_nodes: NodeSettings | None = None
    is_stateless = True

    @property
    def count(self) -> int:
        return int(self.folds.max()) + 1

    @property
    def _blocks(self) -> LeftOutBlocks:
        blocks = blocks_of(self.joint, self.folds)
        assert blocks is not None
        return blocks

    @property
    def seconds(self) -> float:
        """A guess at the time for one point on one core."""
        own = self._blocks.seconds(self.nodes) if self.nodes else self.joint.seconds
        return own + 5e-9 * len(self.folds)

    def __call__(self, points: Array, rng: Rng, threads: int) -> Array:
        if self.nodes:
            return self._blocks(points, rng, self.nodes, threads, False)[0]
        rows, others = row_densities(self.joint, points, threads)
        whole = others + rows @ self.adds_up
        return whole[:, None] - summed_by_label(rows, self.folds, self.count)

    @property
    def statistics_seconds(self) -> float:
        """The same guess for `with_statistics`."""
        return (
            self._blocks.seconds(self.fewer_nodes, True) if self.fewer_nodes else 3 * self.seconds
        )

    def with_statistics(self, points: Array, rng: Rng, threads: int) -> list[Array]:
        """Return the same, and then each row's mean and PIT value without its fold."""
        if self.fewer_nodes:
            return self._blocks(points, rng, self.fewer_nodes, threads, True)
        return [self(points, rng, threads), *row_statistics(self.joint, points, threads)]


@dataclass(frozen=True, eq=False)
class FutureWeigher:
    """The `Weigher` of the models that keep each of some numbers of steps, which are `stops`."""

    joint: CompiledModel
    steps: Array
    stops: Array
    is_stateless = False  # its pieces are sized for the stops, and not for the rows

    @property
    def count(self) -> int:
        return len(self.stops)

    @property
    def seconds(self) -> float:
        return self.joint.seconds + 5e-9 * len(self.steps)

    def __call__(self, points: Array, rng: Rng, threads: int) -> Array:
        labels, parts = np.searchsorted(self.stops, self.steps, side="right"), []
        for some in np.array_split(points, 1 + len(points) * len(labels) // 2**21):
            rows, others = row_densities(self.joint, some, threads)
            sums = summed_by_label(rows, labels, self.count + 1)[:, :-1]
            parts.append(others[:, None] + np.cumsum(sums, axis=1))
        return np.vstack(parts)
