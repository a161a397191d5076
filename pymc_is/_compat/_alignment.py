"""Reading draws by label, where xarray cannot: with repeated dims, and labels saved as text."""

from collections.abc import Collection, Hashable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from pymc_is._compat._labels import axis_names, coordinate


def _transposed(variable: xr.Variable, axes: Sequence[int]) -> xr.Variable:
    if list(axes) == sorted(axes):
        return variable
    dims = [variable.dims[axis] for axis in axes]
    return xr.Variable(dims, variable.values.transpose(axes), variable.attrs)


def leading_first(variable: xr.Variable, leading: Sequence[str]) -> xr.Variable:
    """Return `variable` with the `leading` dims in front, if it has them all."""
    if not set(leading) <= set(variable.dims):
        return variable
    first = [variable.dims.index(dim) for dim in leading]
    return _transposed(variable, first + [i for i in range(variable.ndim) if i not in first])


def as_drawn(group: xr.Dataset, leading: Sequence[str]) -> xr.Dataset:
    """Return `group` with the `leading` dims in front, and each in the order of its numbers."""
    for dim in set(leading) & set(group.indexes):
        index = group.indexes[dim]
        if index.dtype.kind in "iuf" and index.is_unique and not index.is_monotonic_increasing:
            group = group.isel({dim: index.argsort()})
    return group.assign({name: leading_first(group.variables[name], leading) for name in group})


def _keys(own: Iterable[Any], wanted: Iterable[Any]) -> tuple[list[Any], list[Any]]:
    """Return both sets of labels as they are, or as text if more of them then agree."""
    plain = list(own), list(xr.IndexVariable("labels", coordinate(wanted)).to_index())
    text = list(map(str, plain[0])), list(map(str, plain[1]))
    return max(plain, text, key=lambda pair: len(set(pair[0]) & set(pair[1])))


def same_labels(own: Iterable[Any], wanted: Iterable[Any]) -> bool:
    """Say whether two axes have the same labels in the same order."""
    own, wanted = _keys(own, wanted)
    return own == wanted


def _rows(own: Iterable[Any], wanted: Iterable[Any], subset: bool) -> list[int] | None:
    """Return where each wanted label is in `own`, or None if there is no telling.

    Labels that were only renamed go by position. So do those of another number, whose shape the
    caller will refuse. Numbers from 0 may be no labels at all, and so contradict none.
    """
    own, wanted = _keys(own, wanted)
    place, there, in_place = {x: i for i, x in enumerate(own)}, set(wanted), list(range(len(own)))
    numbered = [[*map(str, each)] == [*map(str, range(len(each)))] for each in (own, wanted)]
    may_pick = len(own) == len(wanted) or (subset and not numbered[1])
    if may_pick and len(place) == len(own) and len(there) == len(wanted) and there <= set(place):
        return [place[label] for label in wanted]
    if len(own) != len(wanted) or any(numbered):
        return in_place
    pairs = zip(own, wanted, strict=True)
    return (
        in_place if all(a == b or (a not in there and b not in place) for a, b in pairs) else None
    )


def _axes(name: Hashable, own: Sequence[Hashable], dims: Sequence[Any]) -> list[int]:
    """Order the axes `own` as `dims`. Those of other names fill the gaps as they come."""
    if len(set(own)) < len(own) and sorted(map(str, own)) != sorted(map(str, dims)):
        return list(range(len(own)))
    left, axes = dict(enumerate(own)), {}
    for names in (axis_names(name, dims, len(own)), axis_names(name, (), len(own))):
        for place, dim in enumerate(names):
            found = next((axis for axis in left if left[axis] == dim), None)
            if found is not None and place not in axes:
                axes[place] = found
                del left[found]
    rest = iter(left)
    return [axes[place] if place in axes else next(rest) for place in range(len(own))]


def lined_up(
    group: xr.Dataset,
    dims: Mapping[Any, Sequence[Any]],
    coords: Mapping[Any, Any],
    leading: Sequence[str] = (),
    *,
    required: Collection[Hashable] = (),
    subset: bool = False,
    what: str = "The draws",
) -> xr.Dataset:
    """Return `group` with its axes in the order of `dims`, and its labels in that of `coords`.

    The `leading` dims must be in front already. Labels that cannot be matched are an error for the
    variables that are `required`, and are otherwise left. With `subset`, `coords` may have fewer.
    """
    variables: dict[Hashable, xr.Variable] = {}
    rows: dict[Hashable, list[int]] = {}
    skip, indexes = len(leading), group.indexes
    for name in sorted(group.data_vars, key=lambda name: name not in required):
        variable, named = group.variables[name], dims.get(name) or ()
        if variable.dims[:skip] != tuple(leading):
            continue
        axes = [skip + axis for axis in _axes(name, variable.dims[skip:], named)]
        variables[name] = variable = _transposed(variable, [*range(skip), *axes])
        expected, made_up = axis_names(name, named, len(axes)), axis_names(name, (), len(axes))
        for own, dim in zip(variable.dims[skip:], expected, strict=True):
            wanted = None if own != dim and own in made_up else coords.get(dim)
            if wanted is None and (own == dim or own in made_up):
                wanted = range(group.sizes[own])
            if wanted is None or own not in indexes or (own in rows and name not in required):
                continue
            found = _rows(indexes[own], wanted, subset)
            if (found is None or rows.setdefault(own, found) != found) and name in required:
                raise ValueError(
                    f"{what} labels the dim {own!r} of {name!r} with {_shown(indexes[own])}, which "
                    f"cannot be matched with {_shown(wanted)}. Give both the same labels, each "
                    "once and in any order."
                )
    moved = {dim: at for dim, at in rows.items() if at != list(range(group.sizes[dim]))}
    return group.assign(variables).isel({dim: np.array(at, int) for dim, at in moved.items()})


def _shown(labels: Iterable[Any]) -> str:
    texts = list(map(str, labels))
    more = ", ..." if len(texts) > 6 else ""
    return f"[{', '.join(texts[:6])}{more}]"


def layout(group: xr.Dataset, skip: int = 0) -> tuple[dict[Any, Any], dict[Any, Any]]:
    """Return the dims of each variable after the first `skip`, and the labels of each dim."""
    dims = {name: group.variables[name].dims[skip:] for name in group.data_vars}
    return dims, dict(group.indexes)
