"""What the search itself knows of a hypothesis, and how a phrase changes it.

Coverage is kept as its complement: the gaps still to translate, each a pair of nodes, in order.
That serves a lattice of any size, where the covered phrases must lie on one path.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hpbgpu.core.arrays import Array
from hpbgpu.core.hashing import mix
from hpbgpu.core.jit import Number, inline, kernel
from hpbgpu.grammar.blocks import DISCONTINUOUS, MONOTONE, SWAP
from hpbgpu.search.contract import CELL, FIRST_CHILD, RULE
from hpbgpu.search.stack.contract import (
    ADJACENT,
    BLOCK_AFTER,
    BLOCK_BEFORE,
    BLOCKS,
    LABEL_BITS,
    NO_ORIENTATION,
    Paths,
)
from hpbgpu.search.stack.future import Between, distance
from hpbgpu.search.stack.options import Options

# The columns of a hypothesis's place. The last phrase's start is -1 unless a gap ends there.
# The blocks merged so far are a stack: its top, and the hypothesis whose top lies under it.
LAST_START, LAST_END, GAP_FOLLOWS, BLOCK_START, BLOCK_END, BELOW, FIRST_GAP, END_GAP = range(8)
GAPS_HASH, BLOCKS_HASH = range(2)


class Reordering(NamedTuple):
    limit: int  # of a jump, in words
    swaps: bool  # only neighbours may change places
    reads: int  # the most that a feature reads of a label
    jump_score: float  # for each word of a jump


class Hypotheses(NamedTuple):
    """One row a node of the forest. Node 0 has no blocks."""

    places: Array  # (nodes, 8) int32
    hashes: Array  # (nodes, 2) int64
    forecasts: Array  # (nodes, 3) float32: by the next phrase's orientation
    scores: Array  # (nodes,) float64: with the future scores of the gaps
    gaps: Array  # (all gaps, 2) int32


@inline
def label_of(place: Array, start: Number, end: Number) -> Number:
    """The orientations of the phrase from `start` to `end`, after the hypothesis at `place`."""
    adjacent = before = after = DISCONTINUOUS
    if start == place[LAST_END]:
        adjacent = MONOTONE
    elif end == place[LAST_START]:
        adjacent = SWAP
    if start == place[BLOCK_END]:
        before = MONOTONE
    elif end == place[BLOCK_START]:
        before = SWAP
    if start >= place[LAST_END] and place[GAP_FOLLOWS]:
        after = MONOTONE
    elif end <= place[LAST_START]:
        after = SWAP
    return adjacent << ADJACENT | before << BLOCK_BEFORE | after << BLOCK_AFTER


@inline
def _pair_hash(start: Number, end: Number) -> Number:
    return mix(1, (np.int64(start) << 32) + end) if start < end else 0


@inline
def _gaps_hash(known: Hypotheses, parent: Number, gap: Array, start: Number, end: Number) -> Number:
    rest = known.hashes[parent, GAPS_HASH] - _pair_hash(gap[0], gap[1])
    return rest + _pair_hash(gap[0], start) + _pair_hash(end, gap[1])


@inline
def _merged(
    known: Hypotheses, below: Number, start: Number, end: Number
) -> tuple[Number, Number, Number, Number]:
    """Push a phrase on a hypothesis's blocks, and merge: (start, end, below, hash)."""
    start, end, below = np.int64(start), np.int64(end), np.uint64(below)
    while below:
        place = known.places[below]
        if start != place[BLOCK_END] and end != place[BLOCK_START]:
            break
        start, end = min(start, place[BLOCK_START]), max(end, place[BLOCK_END])
        below = np.uint64(place[BELOW])
    return start, end, below, mix(known.hashes[below, BLOCKS_HASH], (start << 32) + end)


@inline
def state_hash(
    known: Hypotheses, reads: int, parent: Number, gap: Array, start: Number, end: Number
) -> Number:
    """All that later moves depend on, after a phrase in one of the parent's gaps."""
    hashed = _gaps_hash(known, parent, gap, start, end)
    if not hashed:  # finished
        return 0
    hashed = mix(hashed, end)
    if reads != NO_ORIENTATION and gap[0] < start:
        hashed = mix(hashed, start)
    if reads == BLOCKS:
        hashed = mix(hashed, _merged(known, parent, start, end)[3])
    return hashed


@inline
def coming_jump(between: Between, end: Number, first_gap: Number) -> Number:
    """A hypothesis is ranked as if it had already jumped to its first gap (Moore and Quirk)."""
    return distance(between, end, first_gap) if first_gap >= 0 else 0


@kernel
def advance(
    known: Hypotheses,
    new: tuple[int, int],
    forest: tuple[Array, Array],
    paths: Paths,
    options: Options,
    between: Between,
    reordering: Reordering,
) -> None:
    """Fill in the `new` nodes from the `forest`'s edges and scores."""
    edges, scores = forest
    for node in range(np.uint64(new[0]), np.uint64(new[1])):
        parent, path = np.uint64(edges[node, FIRST_CHILD]), edges[node, CELL] >> LABEL_BITS
        start, end, place = paths.starts[path], paths.ends[path], known.places[node]
        count = place[FIRST_GAP] = known.places[node - np.uint64(1), END_GAP]
        for number in range(known.places[parent, FIRST_GAP], known.places[parent, END_GAP]):
            gap = known.gaps[number]
            remaining = (gap[0], gap[1]), (end, end)
            if gap[0] <= start and end <= gap[1]:
                remaining = (gap[0], start), (end, gap[1])
                known.hashes[node, GAPS_HASH] = _gaps_hash(known, parent, gap, start, end)
                place[LAST_START], place[GAP_FOLLOWS] = (
                    start if gap[0] < start else -1,
                    end < gap[1],
                )
            for new_gap in remaining:
                known.gaps[count, 0], known.gaps[count, 1] = new_gap
                count += new_gap[0] < new_gap[1]
        place[LAST_END], place[END_GAP] = end, count
        place[BLOCK_START], place[BLOCK_END], place[BELOW], known.hashes[node, BLOCKS_HASH] = (
            _merged(known, parent, start, end)
        )
        first_gap = known.gaps[place[FIRST_GAP], 0] if count > place[FIRST_GAP] else -1
        jump = coming_jump(between, end, first_gap)
        known.scores[node] = scores[node] - reordering.jump_score * jump
        for column in range(3):
            by_rule = options.rule_forecasts[edges[node, RULE], 3 + column]
            known.forecasts[node, column] = by_rule + options.path_forecasts[path, 3 + column]


def opened(starts: Array, finals: Array, scores: Array) -> Hypotheses:
    """Node 0, and then each lattice's empty hypothesis. The start mark is a block."""
    count, has_gap = len(starts), starts < finals
    places = np.zeros((1 + count, 8), np.int32)
    roots = places[1:]
    roots[:, LAST_START] = roots[:, BLOCK_START] = -1
    roots[:, LAST_END] = roots[:, BLOCK_END] = starts
    roots[:, GAP_FOLLOWS], roots[:, END_GAP] = has_gap, np.cumsum(has_gap)
    roots[:, FIRST_GAP] = roots[:, END_GAP] - has_gap
    gaps = np.column_stack([starts, finals]).astype(np.int32)
    hashes = np.zeros((1 + count, 2), np.int64)
    _hash_gaps(gaps, hashes[1:])
    return Hypotheses(places, hashes, np.zeros((1 + count, 3), np.float32), scores, gaps[has_gap])


@kernel
def _hash_gaps(gaps: Array, hashes: Array) -> None:
    for row in range(len(gaps)):
        hashes[row, GAPS_HASH] = _pair_hash(gaps[row, 0], gaps[row, 1])
