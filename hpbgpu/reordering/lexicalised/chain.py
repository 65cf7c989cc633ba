"""The feature behind `rule` and `path`, with its compiled scorer.

Both read a translation as a chain of *units* in target order: aligned words for `rule`, and
phrase pairs for `path`. Two neighbours are monotone if the second starts in the source where
the first ends, swapped if it is the other way round, and otherwise discontinuous.

A unit inside a gap can touch the rule's symbols only if it reaches the edge of the gap's
aligned source words. So each end of a hypothesis has the state `id << 2 | edges`: the
distribution of its outermost unit, and which of the two edges that unit reaches.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from hpbgpu.core.arrays import Array
from hpbgpu.core.jit import Number, inline, kernel
from hpbgpu.grammar.blocks import DISCONTINUOUS, LEFT, MONOTONE, RIGHT, SWAP
from hpbgpu.reordering.lexicalised.links import ShapeLinks
from hpbgpu.reordering.lexicalised.tables import GEOMETRY, OTHER_KINDS, Inputs, LexicalisedFeature
from hpbgpu.search.contract import FIRST_CHILD, RULE, Batch, CompiledScorer, TensorScorer

if TYPE_CHECKING:
    from hpbgpu.core.transfer import Transfer

# A shape's geometry: for each run, the lowest and highest rank of its first and of its last
# unit; then each gap's rank, and the last rank. An absent or unaligned item has -1.
GAP_RANKS, LAST_RANK = 12, 14
REACHES_START, REACHES_END = 1, 2
FAR = 100  # a rank that is next to none


def orientation(first: tuple[Array, Array], second: tuple[Array, Array]) -> Array:
    """The orientation of neighbouring units, each given by its lowest and highest rank."""
    swapped = np.where(second[1] + 1 == first[0], SWAP, DISCONTINUOUS)
    return np.where(first[1] + 1 == second[0], MONOTONE, swapped)


def unit_ranks(ranks: Array, unit: Array) -> tuple[Array, tuple[Array, Array]]:
    """Given each link's unit, in order: each unit's first link, and its lowest and highest rank."""
    starts = np.flatnonzero(np.diff(unit, prepend=-1))
    return starts, (np.minimum.reduceat(ranks, starts), np.maximum.reduceat(ranks, starts))


def chain_geometry(links: ShapeLinks, unit: Array) -> Array:
    geometry = np.full((len(links.last_rank) + OTHER_KINDS, GEOMETRY), -1, np.int8)
    starts, ranks = unit_ranks(links.rank, unit)
    shape, item = links.shape[starts], links.item[starts]
    changes = np.diff(5 * shape + item, prepend=-1, append=-1) != 0
    for side, outermost in ((LEFT, changes[:-1]), (RIGHT, changes[1:])):
        units = np.flatnonzero(outermost & (item % 2 == 0))
        for end in range(2):
            geometry[shape[units], 2 * item[units] + 2 * side + end] = ranks[end][units]
    gaps = item % 2 == 1
    geometry[shape[gaps], GAP_RANKS + item[gaps] // 2] = ranks[0][gaps]
    geometry[:, LAST_RANK] = np.append(links.last_rank, [0, 0, 1, 1])

    copy, opening, glue, closing = geometry[-OTHER_KINDS:]
    copy[:4] = opening[:4] = 0
    glue[GAP_RANKS:LAST_RANK] = 0, 1
    closing[GAP_RANKS], closing[4:8] = 0, 1
    return geometry


class Chain(LexicalisedFeature):
    state_size = 2

    def tensor_scorer(self, batch: Batch, transfer: Transfer) -> TensorScorer:
        from hpbgpu.reordering.lexicalised.tensors import chain_scorer, upload

        return chain_scorer(*upload(self, batch, transfer))

    def compiled_scorer(self, batch: Batch) -> CompiledScorer:
        inputs = self.inputs(batch)

        def score(candidates: Array, states: Array) -> tuple[Array, Array]:
            out = (
                np.zeros((len(candidates), 6), np.float32),
                np.zeros((len(candidates), 2), np.int32),
            )
            _score(inputs, candidates, states, *out)
            return out

        return score


@inline
def _end(
    inputs: Inputs, candidate: Array, states: Array, item: Number, side: Number
) -> tuple[Number, Number, Number]:
    """One end of an item: its unit's lowest rank, highest rank and distribution."""
    rule = np.uint32(candidate[RULE])
    geometry = inputs.geometry[rule]
    if item % 2 == 0:
        column = 2 * item + 2 * side
        return (
            np.int64(geometry[column]),
            np.int64(geometry[column + 1]),
            np.uint32(inputs.ids[rule, item // 2, side]),
        )
    rank, state = (
        np.int64(geometry[GAP_RANKS + item // 2]),
        states[np.uint32(candidate[FIRST_CHILD + item // 2]), side],
    )
    return (
        rank if state & REACHES_START else -FAR,
        rank if state & REACHES_END else FAR,
        np.uint32(state >> 2),
    )


@inline
def _state(end: tuple[Number, Number, Number], last_rank: Number) -> Number:
    return end[2] << 2 | REACHES_START * (end[0] == 0) | REACHES_END * (end[1] == last_rank)


@kernel
def _score(inputs: Inputs, candidates: Array, states: Array, values: Array, latest: Array) -> None:
    for number in range(len(candidates)):
        candidate, started = candidates[number], False
        geometry, previous = inputs.geometry[np.uint32(candidate[RULE])], (0, 0, np.uint32(0))
        for item in range(5):
            if geometry[GAP_RANKS + item // 2 if item % 2 else 2 * item] < 0:
                continue
            first = _end(inputs, candidate, states, item, np.int64(LEFT))
            if started:
                found = SWAP if first[1] + 1 == previous[0] else DISCONTINUOUS
                found = MONOTONE if previous[1] + 1 == first[0] else found
                for column in range(3):
                    values[number, column] += inputs.settle[first[2], found, column]
                    values[number, 3 + column] += inputs.settle[previous[2], found, column]
            else:
                latest[number, LEFT] = _state(first, geometry[LAST_RANK])
            previous, started = _end(inputs, candidate, states, item, np.int64(RIGHT)), True
        latest[number, RIGHT] = _state(previous, geometry[LAST_RANK])
