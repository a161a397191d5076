"""The tables that drive a self-avoiding walk.

A walk's end carries a *window*: one bit for each site of the box around it, 7 x 7 or 3 x 3 x 3,
set where the walk has been. A proposal gives each direction a *score* that is a sum over those
sites, and looks up the odds of that score. A score holds, from its lowest bit up, the number of
visited neighbours of the site to be entered, whether that site is blocked, and an energy. The
scores of all directions are packed in one integer, so a few look-ups of 7 bits give them all.

The end also carries its *lean*, packed alike: a fading memory of its moves, which raises the energy
of the directions that lead back.
"""

import itertools
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from pymc_is.core._protocols import Array

PROPOSALS = ("guided", "look-ahead", "non-reversing", "free")

#: The bits of a chunk of the window, of all scores together, and of a score below its energy.
CHUNK_BITS, PACKED_BITS, FLAG_BITS = 7, 60, 3
#: Each step takes one part in ``2 ** LEAN_BITS`` from the lean, and that part is its energy.
LEAN_BITS = 4
#: Every score is below this.
SCORES = 1 << 11
#: The code of the first site. Codes are linear in the coordinates, positive, and distinct as long
#: as a walk has at most `MAX_STEPS` steps.
ORIGIN, MAX_STEPS = 1 << 61, 200_000

_BLOCKED = 4
_RADIUS = {2: 3, 3: 1}
# Roughly the factor by which one more step multiplies the count. It only keeps weights in range.
_GROWTH = {2: 2.64, 3: 4.68}

# The guided proposal, in units of log odds. The values are fitted by maximum likelihood to the
# steps of uniformly drawn walks, and affect the variance of an estimate but never its mean.
_REPULSION = {2: (0.31, 0.14), 3: (0.32, 0.32)}  # over distance, of a site ahead and of any other
_PERSISTENCE = 0.024  # of each remembered move
# By the number of visited neighbours. A dead end keeps some odds, so that the weights are right
# for every length on the way.
_CROWDING = np.array([0.14, 0.0, 0.49, 1.6])
_FADE, _FADE_LEVELS = 2.0, 16  # all are scaled by m / (m + _FADE) if m more steps follow
_ENERGY_UNIT = 1 / 32


class Lattice(NamedTuple):
    """Tables by direction. A last, extra direction stands for no move."""

    axes: tuple[int, ...]
    slots: int  # the size of the hash table of sites
    growth: float
    unit: Array  # the change of the three coordinates
    jump: Array  # the change of the code
    centre: int  # the window's bit for the end itself
    shift: Array  # how far a move shifts the window left, then right
    kept: Array  # the bits that survive it
    face_code: Array  # the sites that come into view, as offsets of the code
    face_bit: Array  # and as bits
    score: Array  # by chunk of the window and its value, flattened
    after: Array  # the scores that follow from the last move alone
    push: Array  # what a move adds to the lean
    lean_mask: int  # the bits of each direction that are its own after shifting by LEAN_BITS
    odds: Array  # by the number of steps that follow and by score


@lru_cache(maxsize=16)
def build_lattice(steps: int, dim: int, proposal: str) -> Lattice:
    """Build the tables for walks of at most `steps` steps."""
    radius = _RADIUS[dim]
    width = 2 * radius + 1
    box = np.array(list(itertools.product(range(-radius, radius + 1), repeat=dim)))[:, ::-1]
    bit = 1 << np.arange(len(box), dtype=np.int64)
    unit = np.repeat(np.eye(dim, dtype=np.int64), 2, axis=0) * np.tile([1, -1], dim)[:, None]
    # The low bits of a code, which are its hash, wrap the lattice on a torus with equal sides.
    slots = 1 << max(12, (64 * steps).bit_length())
    side = int(slots ** (1 / dim)) | 1
    scale = np.array([1, (1 << 20) + side, (1 << 40) + side**2][:dim], dtype=np.int64)
    ahead, turn = unit @ box.T, unit @ unit.T
    offset = unit @ width ** np.arange(dim)
    score_bits = PACKED_BITS // (2 * dim)
    packing = 1 << score_bits * np.arange(2 * dim, dtype=np.int64)
    push = round(_PERSISTENCE / _ENERGY_UNIT * 2**LEAN_BITS) * (proposal == "guided")
    return Lattice(
        axes=tuple(range(dim)),
        slots=slots,
        growth=_GROWTH[dim],
        unit=np.pad(unit, ((0, 1), (0, 3 - dim))),
        jump=np.append(unit @ scale, 0),
        centre=int(bit[len(box) // 2]),
        shift=np.stack([np.maximum(-offset, 0), np.maximum(offset, 0)], axis=1),
        kept=(ahead < radius) @ bit,
        face_code=np.stack([box[row == radius] @ scale for row in ahead]),
        face_bit=np.stack([bit[row == radius] for row in ahead]),
        score=_by_chunk(_site_scores(box, unit, proposal) @ packing).ravel(),
        after=np.append(_BLOCKED * (proposal == "non-reversing") * (turn < 0) @ packing, 0),
        push=push * (1 - turn) @ packing,
        lean_mask=int(packing.sum()) * ((1 << score_bits - LEAN_BITS) - 1),
        odds=_odds(),
    )


def _site_scores(box: Array, unit: Array, proposal: str) -> Array:
    """Return what each site of the window, if visited, adds to the score of each direction."""
    dim = box.shape[1]
    distance = np.linalg.norm(box[:, None] - unit, axis=2)
    score = np.zeros(distance.shape, np.int64)
    if proposal == "guided":
        energy = np.where(box @ unit.T > 0, *_REPULSION[dim]) / np.maximum(distance, 1)
        energy -= energy.min(axis=1, keepdims=True)
        score += np.rint(energy / _ENERGY_UNIT).astype(np.int64) << FLAG_BITS
        if dim == 2:  # the cubic window does not reach all the neighbours
            score += (distance == 1) & box.any(axis=1, keepdims=True)
    if proposal in ("guided", "look-ahead"):
        score[distance == 0] = _BLOCKED
    return score


def _by_chunk(packed: Array) -> Array:
    chunks = np.pad(packed, (0, -len(packed) % CHUNK_BITS)).reshape(-1, CHUNK_BITS)
    return chunks @ ((np.arange(1 << CHUNK_BITS) >> np.arange(CHUNK_BITS)[:, None]) & 1)


def _odds() -> Array:
    """Return whole-number odds, at least 1 for every direction that is not blocked."""
    following, score = np.arange(_FADE_LEVELS)[:, None], np.arange(SCORES)
    energy = (score >> FLAG_BITS) * _ENERGY_UNIT + _CROWDING[score % _BLOCKED]
    odds = 2**20 * np.exp(-energy * following / (following + _FADE))
    return np.where(score & _BLOCKED, 0, np.ceil(odds)).astype(np.int32)
