"""Metropolis proposals that jump, each with a feature of the points that shows where it leads.

A jump is a bijection, which may be chosen at random, or fresh draws from the prior. From draws of
the true posterior, the mean Metropolis ratio of the jumps that end in a region is then at most that
region's mass.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import combinations, islice, product
from typing import NamedTuple

import numpy as np

from pymc_is.core._protocols import Array, Rng
from pymc_is.core.audit._subject import AuditedModel, AuditedVariable, Panel
from pymc_is.core.mixtures._covariance import diagonal
from pymc_is.core.modes._mode_search import ModeSearch

#: A variable with more coordinates than this is left to the scouts, element by element.
_FEW = 8
#: The most values that are tried of a discrete coordinate, and the most climbs after such a jump.
_MOST_VALUES, _MOST_CLIMBS, _CLIMB_ROUNDS = 12, 6, 100
#: The ranges by which the log of a spread is changed: far and a little, down and up.
_BANDS = ((-2.0, -16.0), (2.0, 16.0), (-0.4, -1.5), (0.4, 1.5))
#: A variable's spread is its parent to one of these powers: an sd, a variance or a precision. That
#: of a logarithm or a logit may also be one over a shape.
_POWERS, _POWERS_OF_LOGS = (1.0, 0.5, -0.5), (1.0, -1.0)
#: The least spread, relative to the values, at which floats still hold a variable's shape.
_RESOLUTION = 1e-11
#: The most pairs to mirror or swap, places to cut a vector, and vectors to trade a scale with.
_MOST_PAIRS, _CUTS, _MOST_VECTORS = 10, 6, 3
#: The most labels that may belong to scalar components.
_MOST_LABELS = 3
#: The most parents of a variable that are tried as its location, and the draws that show a power.
_MOST_LOCATIONS, _PROBES = 2, 4
#: The range of a short move, in standard deviations.
_STEPS = (1.0, 2.5)
#: The draws that show a spread or a gap, and the fewest of them on each side of a gap.
_SORTED, _FEWEST_APART = 256, 3


class Jump(NamedTuple):
    """`move` gives new points and the log Jacobian. `names` are the variables that it is about.

    The terms `redrawn` are those of variables that it draws from the prior, and so cancel.
    """

    names: tuple[str, ...]
    move: Callable[[Rng, Array], tuple[Array, Array | float]]
    feature: Callable[[Array], Array]
    redrawn: tuple[int, ...] = ()


class _Stretch(NamedTuple):
    """The coordinates to stretch, `about` the mean of these others, or zero if there are none."""

    child: Array
    about: Array


def coordinate(column: int) -> Callable[[Array], Array]:
    """Return the feature that is one coordinate."""
    return lambda points: points[:, column]


def _along(step: Array, spread: Array) -> Callable[[Array], Array]:
    """Return the projection that best tells points from those a `step` away."""
    columns = np.flatnonzero(step)
    direction = step[columns] / spread[columns] ** 2
    return lambda points: points[:, columns] @ direction


def translation(names: tuple[str, ...], step: Array, spread: Array) -> Jump:
    """Return the jump that adds `step` to every point."""
    return Jump(names, lambda rng, points: (points + step, 0.0), _along(step, spread))


def _involution(names: tuple[str, ...], apply: Callable[[Array], Array], panel: Panel) -> Jump:
    """Return the jump by a map that is its own inverse, and keeps volume."""
    first = panel.points[:1]
    feature = _along((apply(first) - first)[0], panel.some(_SORTED).spread())
    return Jump(names, lambda rng, points: (apply(points), 0.0), feature)


def are_plain(model: AuditedModel, variable: AuditedVariable) -> bool:
    """Say whether the coordinates of a variable are its own values, and continuous."""
    target, columns = model.target, variable.columns
    return len(columns) > 0 and not (target.discrete | target.transformed)[columns].any()


def other_values(
    model: AuditedModel, panel: Panel, prior: Array, may_climb: bool
) -> Iterator[Jump]:
    """Yield jumps to the other values of each small discrete variable.

    The variables that depend on it may be drawn afresh. For a value that the answer lacks, the
    continuous ones may instead follow it, by the step between two climbs.
    """
    target, spread = model.target, panel.spread()
    climbs = _MOST_CLIMBS if may_climb else 0
    for variable in model.variables:
        if len(variable.columns) > _FEW:
            continue
        for column in variable.columns[target.discrete[variable.columns]]:
            seen, counts = np.unique(panel.points[:, column], return_counts=True)
            usual = seen[counts.argmax()]
            start = panel.points[(panel.points[:, column] == usual).argmax()]
            values = np.setdiff1d(prior[:, column], [usual])
            values = values[np.argsort(np.abs(values - usual), kind="stable")]
            for value in values[np.unique(_thinned(len(values)))]:
                step = (value - usual) * (np.arange(target.size) == column)
                plain = translation((variable.name,), step, spread)
                yield plain
                if variable.descendants:
                    yield _with_fresh_descendants(model, variable, plain)
                if climbs and value not in seen:
                    climbs -= 1
                    followed = _followed(model, start, step, spread)
                    yield translation(plain.names, followed, spread)._replace(feature=plain.feature)


def _thinned(count: int) -> Array:
    """Choose places among so many: all of the first few, and ever fewer of the later."""
    if count <= _MOST_VALUES:
        return np.arange(count)
    return np.geomspace(1, count, _MOST_VALUES).astype(int) - 1


def _with_fresh_descendants(model: AuditedModel, variable: AuditedVariable, jump: Jump) -> Jump:
    def move(rng: Rng, points: Array) -> tuple[Array, Array | float]:
        moved, log_jacobian = jump.move(rng, points)
        fresh = model.redrawn(rng, moved, variable.descendants)
        return (points, -np.inf) if fresh is None else (fresh, log_jacobian)

    return jump._replace(move=move, redrawn=variable.descendants)


def _followed(model: AuditedModel, start: Array, step: Array, spread: Array) -> Array:
    """Return `step`, plus what it moves the peak of the plain coordinates by.

    Scales stay as they are, since a climb in them runs down a funnel.
    """
    free = ~(model.target.discrete | model.target.transformed)
    if not free.any() or (free.sum() > _FEW and not model.target.has_gradient):
        return step
    search = ModeSearch(model.target, free=free)
    ends = search.maximize(np.array([start, start + step]), diagonal(spread[free]), _CLIMB_ROUNDS)[
        0
    ]
    return ends[1] - ends[0] if len(ends) == 2 else step


def rescalings(model: AuditedModel, panel: Panel) -> Iterator[Jump]:
    """Yield jumps of each scale: alone, and with the spread of a variable that it may govern.

    That is a child, whose other scales may move too. A scale with no children may instead multiply
    standardised values, which then move the other way.
    """
    target = model.target
    smooth = [x for x in model.variables if len(x.columns) and not target.discrete[x.columns].any()]
    scales = [x for x in smooth if len(x.columns) <= _FEW and target.transformed[x.columns].all()]
    vectors = [x.columns for x in smooth if are_plain(model, x) and len(x.columns) > 1]
    vectors = sorted(vectors, key=len, reverse=True)[:_MOST_VECTORS]
    for place, child in enumerate(model.variables):
        parents = [x for x in scales if len(x.columns) == 1 and place in x.descendants]
        groups = [[each] for each in parents] + ([parents] if len(parents) > 1 else [])
        locations = [
            x.columns
            for x in smooth
            if len(x.columns) == 1 and place in x.descendants and are_plain(model, x)
        ]
        whole, zero = child.columns, child.columns[:0]
        stretches = [_Stretch(whole, x) for x in (zero, *locations[-_MOST_LOCATIONS:])]
        if len(whole) > 1:  # the first value of a series often has a prior of its own
            stretches += [_Stretch(whole, whole)]
            stretches += [_Stretch(whole[1:], about) for about in (whole[:1], zero)]
        for group in groups if child.name in (each.name for each in smooth) else ():
            names = tuple(each.name for each in group)
            columns = np.concatenate([each.columns for each in group])
            power = _power(model, panel.some(_PROBES), place, columns, stretches)
            for band, stretch in product(_BANDS, stretches):
                move = partial(_rescaled, columns, band, power, stretch)
                yield Jump(names, move, coordinate(columns[0]))
    for name, columns, _, descendants in scales:
        for column, band in product(columns, _BANDS):
            move = partial(_rescaled, [column], band, 1.0, _Stretch(columns[:0], columns[:0]))
            yield Jump((name,), move, coordinate(column))
        for vector in vectors if len(columns) == 1 and not descendants else ():
            yield Jump((name,), partial(_traded, columns[0], vector), coordinate(columns[0]))


def _power(
    model: AuditedModel, probes: Panel, place: int, columns: Array, stretches: Sequence[_Stretch]
) -> float:
    """Return the power of its scales at which a stretch changes a variable's prior the least."""
    child, rng = model.variables[place], np.random.default_rng(0)
    options = list(product(_POWERS if are_plain(model, child) else _POWERS_OF_LOGS, stretches))
    moves = [_rescaled(columns, (1, 1), *x, rng, probes.points) for x in options]
    terms = model.target.terms(np.vstack([points for points, _ in moves]))[:, place]
    change = terms.reshape(len(moves), -1) - probes.terms[:, place] + [x for _, x in moves]
    return options[int(np.nan_to_num(np.abs(change), nan=np.inf).mean(axis=1).argmin())][0]


def _rescaled(
    columns: Array | list[int],
    band: tuple[float, float],
    power: float,
    stretch: _Stretch,
    rng: Rng,
    points: Array,
) -> tuple[Array, Array | float]:
    """Stretch a variable, and change the logs of its scales, in `columns`, to match."""
    (low, high), (child, about) = band, stretch
    log_factor = low * (high / low) ** rng.random(len(points))
    moved = points.copy()
    moved[:, columns] += log_factor[:, None] / power
    if not len(child):
        return moved, 0.0
    centre = points[:, about].sum(axis=1, keepdims=True) / max(len(about), 1)
    offsets = (points[:, child] - centre) * np.exp(log_factor)[:, None]
    moved[:, child] = centre + offsets
    is_resolved = np.abs(offsets).mean(axis=1) >= _RESOLUTION * np.abs(centre[:, 0])
    stretched = len(child) - np.array_equal(about, child)
    return moved, np.where(is_resolved, stretched * log_factor, -np.inf)


def _traded(column: int, vector: Array, rng: Rng, points: Array) -> tuple[Array, Array]:
    """Change a log scale, and keep its product with a `vector` as it is."""
    change = rng.normal(0, 2 * len(vector) ** -0.5, len(points))
    moved = points.copy()
    moved[:, column] += change
    moved[:, vector] *= np.exp(-change)[:, None]
    return moved, -len(vector) * change


def reflections(model: AuditedModel, panel: Panel) -> Iterator[Jump]:
    """Yield changes of sign: of a variable, of two, of all, and of the end of a long one."""
    plain = [each for each in model.variables if are_plain(model, each)]
    largest = sorted(plain, key=lambda each: -len(each.columns))
    groups: list[Sequence[AuditedVariable]] = [[each] for each in largest[:_MOST_PAIRS]]
    groups += list(combinations(largest[:_MOST_PAIRS], 2))[:_MOST_PAIRS]
    if len(plain) > 2:
        groups.append(plain)
    for group in groups:
        columns = np.concatenate([each.columns for each in group])
        yield _involution(tuple(each.name for each in group), partial(_negated, columns), panel)
    for variable in largest[:1]:
        cuts = np.unique(np.arange(1, _CUTS + 1) * len(variable.columns) // (_CUTS + 1))
        for cut in cuts[cuts > 0]:
            yield _involution((variable.name,), partial(_negated, variable.columns[cut:]), panel)


def _negated(columns: Array, points: Array) -> Array:
    moved = points.copy()
    moved[:, columns] *= -1
    return moved


def relabellings(model: AuditedModel, panel: Panel) -> Iterator[Jump]:
    """Yield swaps of two components: in all the variables that have equally few, or two scalars."""
    target = model.target
    smooth = [each for each in model.variables if not target.discrete[each.columns].any()]
    for count in sorted({each.shape[-1] for each in smooth if each.shape} & {*range(2, _FEW + 1)}):
        alike = [each for each in smooth if each.shape[-1:] == (count,) and len(each.columns)]
        names = tuple(each.name for each in alike)
        for pair in list(combinations(range(count), 2))[:_MOST_PAIRS] if alike else ():
            yield _involution(names, partial(_swapped, alike, target.discrete, pair), panel)
    scalars = [each for each in smooth if len(each.columns) == 1]
    labels = np.unique(panel.points[0, target.discrete])[:_MOST_LABELS].tolist()
    label_pairs = list(combinations(labels, 2)) or [(0, 1)]
    alike_pairs = (
        (one, two)
        for one, two in combinations(scalars, 2)
        if target.transformed[one.columns] == target.transformed[two.columns]
    )
    for (one, two), pair in islice(product(alike_pairs, label_pairs), _MOST_PAIRS):
        columns = np.concatenate([one.columns, two.columns])
        apply = partial(_exchanged, columns, target.discrete, pair)
        yield _involution((one.name, two.name), apply, panel)


def _exchanged(columns: Array, discrete: Array, pair: tuple[int, int], points: Array) -> Array:
    """Swap two coordinates, and two labels."""
    moved = _swapped((), discrete, pair, points)
    moved[:, columns] = points[:, columns[::-1]]
    return moved


def _swapped(
    variables: Sequence[AuditedVariable], discrete: Array, pair: tuple[int, int], points: Array
) -> Array:
    """Swap two places on the last axis, and the two labels wherever a discrete value is one."""
    moved, (first, second) = points.copy(), pair
    for _, columns, shape, _ in variables:
        rows = int(np.prod(shape[:-1]))
        if len(columns) not in (rows * shape[-1], rows * (shape[-1] - 1)):
            continue
        table = points[:, columns].reshape(len(points), rows, -1)
        width = table.shape[-1]
        if width < shape[-1]:  # a simplex, whose last log ratio is minus the sum of the others
            table = np.concatenate([table, -table.sum(axis=-1, keepdims=True)], axis=-1)
        table[..., [first, second]] = table[..., [second, first]]
        moved[:, columns] = table[..., :width].reshape(len(points), -1)
    labels = points[:, discrete]
    moved[:, discrete] = np.select([labels == first, labels == second], [second, first], labels)
    return moved


def across_gaps(model: AuditedModel, panel: Panel) -> Iterator[Jump]:
    """Yield shifts of one coordinate from the more of its draws to the fewer, across a wide gap.

    They find a mode that has draws, but too few. Those with the fewest come first.
    """
    values = np.sort(panel.some(_SORTED).points, axis=0)
    inner = values[_FEWEST_APART - 1 : len(values) - _FEWEST_APART + 1]
    if len(inner) < 2:
        return
    gaps = np.diff(inner, axis=0)
    below, spread = gaps.argmax(axis=0) + _FEWEST_APART, panel.spread()
    is_split = (2 * gaps.max(axis=0) > values[-1] - values[0]) & ~model.target.discrete
    columns = np.flatnonzero(is_split)
    for column in columns[np.argsort(-np.abs(below[columns] - len(values) / 2))][:_MOST_PAIRS]:
        fewer, more = sorted(np.split(values[:, column], [below[column]]), key=len)
        step = np.where(np.arange(len(spread)) == column, fewer.mean() - more.mean(), 0.0)
        names = tuple(each.name for each in model.variables if column in each.columns)
        yield translation(names, step, spread)


def local_steps(model: AuditedModel, panel: Panel) -> Iterator[Jump]:
    """Yield short moves, under which draws of the wrong place or spread drift.

    A scalar takes a step, and a larger variable is stretched about the mean of the draws. Each
    way is a jump of its own, since the way back would only dilute a drift.
    """
    mean, spread = panel.points.mean(axis=0), panel.spread()
    for (name, columns, _, _), sign in product(model.variables, (1, -1)):
        if not len(columns) or model.target.discrete[columns].any():
            continue
        if len(columns) == 1:
            move = partial(_stepped, columns[0], sign * spread[columns[0]])
            yield Jump((name,), move, coordinate(columns[0]))
        else:
            radius = partial(_radius, columns, mean[columns], spread[columns])
            yield Jump((name,), partial(_stretched, columns, mean[columns], sign), radius)


def _stepped(column: int, unit: float, rng: Rng, points: Array) -> tuple[Array, float]:
    moved = points.copy()
    moved[:, column] += unit * rng.uniform(*_STEPS, len(points))
    return moved, 0.0


def _stretched(
    columns: Array, centre: Array, sign: int, rng: Rng, points: Array
) -> tuple[Array, Array]:
    log_factor = sign * rng.uniform(*_STEPS, len(points)) / np.sqrt(2 * len(columns))
    moved = points.copy()
    moved[:, columns] = centre + (points[:, columns] - centre) * np.exp(log_factor)[:, None]
    return moved, len(columns) * log_factor


def _radius(columns: Array, centre: Array, spread: Array, points: Array) -> Array:
    return np.square((points[:, columns] - centre) / spread).sum(axis=1)
