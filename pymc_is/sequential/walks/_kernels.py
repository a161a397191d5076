"""Compiled loops for self-avoiding walks.

A walk is stored as its moves, one byte each, in a tree: ``moves[stage, i]`` is the piece that
particle i added in one stage, and ``parents[stage, i]`` the particle that it continued. Resampling
copies no moves. One hash table holds the sites of one walk at a time. Particles are sorted by
ancestry, so going from one to the next only swaps the sites after their last common ancestor.

Indices are cast to unsigned so that Numba leaves out its test for negative ones.
"""

import numpy as np
from numba import njit, uint64

from pymc_is._compat._numba import cached_njit
from pymc_is.core._protocols import Array
from pymc_is.sequential.walks._lattice import (
    CHUNK_BITS,
    FLAG_BITS,
    LEAN_BITS,
    ORIGIN,
    PACKED_BITS,
    SCORES,
    Lattice,
)

_PROBE = 40_503  # odd, so that probing visits every slot
_CHUNK_MASK = (1 << CHUNK_BITS) - 1


@njit(inline="always")
def _slot(table: Array, code: int) -> int:
    """Return the slot that holds a site, or the empty one where it would go."""
    mask = len(table) - 1
    slot = code & mask
    while min(table[uint64(slot)], table[uint64(slot)] ^ code) > 0:  # another site is there
        slot = (slot + _PROBE) & mask
    return slot


@cached_njit(nogil=True, error_model="numpy")
def grow(
    rng: np.random.Generator,
    lattice: Lattice,
    moves: Array,
    parents: Array,
    stage: int,
    remaining: int,
    first: int,
    last: int,
    heads: Array,
    weight: Array,
    factor: Array,
    cluster: Array,
    sums: Array,
) -> None:
    """Add one stage of moves to the particles from `first` to before `last`.

    `remaining` is the number of steps still to go. `heads` holds the three coordinates, window,
    last move and lean of each walk's end, and is updated. `factor` comes in as 1, or 0 for a dead
    walk, and leaves as the factor on its weight, over ``lattice.growth`` for each step. With w for
    `weight` times the factor so far and r for the squared extension, ``sums[cluster, step]`` gains
    w, w**2, w r and w r**2.
    """
    directions = 2 * len(lattice.axes)  # the length of a tuple is known when compiling
    face, chunks = (7, 7) if len(lattice.axes) == 2 else (9, 4)
    bits = PACKED_BITS // directions
    one_score = min(SCORES, 1 << bits) - 1
    stride, mask = moves.shape[2], lattice.slots - 1
    table = np.zeros(lattice.slots, np.int64)
    codes = np.empty((stage + 1) * stride + 1, np.int64)
    slots = np.empty_like(codes)
    loaded = np.full(stage + 1, -1)
    codes[0] = table[ORIGIN & mask] = ORIGIN
    depth = displaced = 0  # the number of sites, and of those that are not in their own slot
    for i in range(first, last):
        if factor[i] == 0:
            continue
        shared, node = stage, parents[stage, i]
        while shared > 0 and loaded[shared - 1] != node:
            shared -= 1
            loaded[shared], node = node, parents[shared, node]
        for site in range(shared * stride + 1, depth + 1):
            slot = slots[uint64(site)]
            displaced -= table[uint64(slot)] & mask != slot
            table[uint64(slot)] = 0
        depth = shared * stride
        code = codes[depth]
        for past in range(shared, stage):
            node = loaded[past]
            for j in range(stride):
                code += lattice.jump[moves[uint64(past), uint64(node), j]]
                slot = _slot(table, code)
                depth, displaced = depth + 1, displaced + (slot != code & mask)
                table[uint64(slot)], slots[uint64(depth)], codes[uint64(depth)] = code, slot, code

        x, y, z = heads[i, 0], heads[i, 1], heads[i, 2]
        window, move, lean = heads[i, 3], heads[i, 4], heads[i, 5]
        gain, own, row = 1.0, weight[i], uint64(cluster[i])
        for j in range(min(stride, remaining)):
            faded = (lean >> LEAN_BITS) & lattice.lean_mask
            score = lattice.after[uint64(move)] + (faded << FLAG_BITS)
            for chunk in range(chunks):
                part = (window >> CHUNK_BITS * chunk) & _CHUNK_MASK
                score += lattice.score[(chunk << CHUNK_BITS) + part]
            level = uint64(min(remaining - j, len(lattice.odds)) - 1)
            total = 0
            for d in range(directions):
                total += lattice.odds[level, (score >> bits * d) & one_score]
            point, below, move = (int(rng.random() * 2.0**40) * total) >> 40, 0, 0
            for d in range(directions - 1):
                below += lattice.odds[level, (score >> bits * d) & one_score]
                move += below <= point
            way = uint64(move)
            code += lattice.jump[way]
            slot = _slot(table, code)
            if total == 0 or table[uint64(slot)] == code:
                gain = 0.0
                break
            depth, displaced = depth + 1, displaced + (slot != code & mask)
            table[uint64(slot)], slots[uint64(depth)] = code, slot
            moves[uint64(stage), uint64(i), j] = move
            odds = lattice.odds[level, (score >> bits * move) & one_score]
            gain *= total / (odds * lattice.growth)

            lean += lattice.push[way] - faded
            window = (window << lattice.shift[way, 0]) >> lattice.shift[way, 1]
            window = (window & lattice.kept[way]) | lattice.centre
            if displaced:
                for f in range(face):
                    seen = code + lattice.face_code[way, f]
                    found = table[uint64(_slot(table, seen))] == seen
                    window |= lattice.face_bit[way, f] * found
            else:  # the same without probing, which is most of the time and much faster
                for f in range(face):
                    seen = code + lattice.face_code[way, f]
                    window |= lattice.face_bit[way, f] & -int(table[uint64(seen & mask)] == seen)

            x, y, z = x + lattice.unit[way, 0], y + lattice.unit[way, 1], z + lattice.unit[way, 2]
            w, squared = own * gain, float(x * x + y * y + z * z)
            sums[row, j, 0] += w
            sums[row, j, 1] += w * w
            sums[row, j, 2] += w * squared
            sums[row, j, 3] += w * squared * squared
        heads[i, 0], heads[i, 1], heads[i, 2] = x, y, z
        heads[i, 3], heads[i, 4], heads[i, 5] = window, move, lean
        factor[i] = gain


@cached_njit(nogil=True)
def trace(unit: Array, moves: Array, parents: Array, ends: Array, path: Array) -> None:
    """Fill the ``(n, steps + 1, dim)`` `path` of the last stage's walks, back from their `ends`."""
    stages, n, stride = moves.shape
    for i in range(n):
        node, site = i, path.shape[1] - 1
        x, y, z = ends[i, 0], ends[i, 1], ends[i, 2]
        for stage in range(stages - 1, -1, -1):
            while site > stage * stride:
                path[i, uint64(site), 0], path[i, uint64(site), 1] = x, y
                if path.shape[2] == 3:
                    path[i, uint64(site), 2] = z
                site -= 1
                way = moves[uint64(stage), uint64(node), uint64(site - stage * stride)]
                x, y, z = x - unit[way, 0], y - unit[way, 1], z - unit[way, 2]
            node = parents[stage, node]
        path[i, 0] = 0
