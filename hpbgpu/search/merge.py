"""The merge step: recombine each cell's candidates, and keep the best as nodes."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hpbgpu.core.arrays import Array
from hpbgpu.core.hashing import MULTIPLIER
from hpbgpu.core.hints import pick
from hpbgpu.core.jit import Number, inline, kernel
from hpbgpu.search.cells import Cells, Step

BEAM_MARGIN = 1000  # the beam is wider by one part in so many


class Merged(NamedTuple):
    chosen: Array  # (candidates,) int32: those that become nodes, in node order
    heads: Array  # (candidates,) int32: the node that one was recombined into, or 0
    edges: Array  # the forest's, with room for the new nodes
    scores: Array


class Scratch(NamedTuple):
    """Workspace for one cell. A group is the candidates with one state."""

    table: Array  # hash slots: 1 + a group
    hashes: Array  # by 1 + group
    winners: Array  # by group: its best candidate
    scores: Array  # by group
    bins: Array
    order: Array  # groups, best first
    nodes: Array  # by group: its node, or 0

    @classmethod
    def for_candidates(cls, count: int) -> Scratch:
        winners, bins, order, nodes = np.empty((4, count + 1), np.uint32)
        table, hashes = np.empty(16 * count + 8, np.uint32), np.empty(count + 2, np.int64)
        return cls(table, hashes, winners, np.empty(count + 1), bins, order, nodes)


@kernel
def merge(
    step: Step,
    hashes: Array,
    cells: Cells,
    limit: int,
    first: int,
    all_edges: bool,
    scratch: Scratch,
    out: Merged,
) -> int:
    """New nodes are numbered from `first`, at most `limit` a cell. Returns how many there are.

    `out.heads` is filled only with `all_edges`.
    """
    node = first
    for number in range(len(step.cells)):
        cell = step.cells[number]
        candidates = range(np.uint64(step.offsets[number]), np.uint64(step.offsets[number + 1]))
        if len(candidates) == 0:
            continue
        groups = _recombine(step.scores, hashes, candidates, scratch, out.heads)
        count = min(limit, _sort(scratch, groups, cells.beam[cell]))
        cells.first[cell], cells.size[cell] = node, count
        cells.top[cell] = scratch.scores[scratch.order[0]]
        scratch.nodes[:groups] = 0
        for group in scratch.order[:count]:
            winner = out.chosen[np.uint64(node - first)] = scratch.winners[group]
            scratch.nodes[group], out.scores[np.uint64(node)] = node, scratch.scores[group]
            for column in range(4):
                out.edges[np.uint64(node), column] = step.candidates[winner, column]
            node += 1
        if all_edges:
            for candidate in candidates:
                group = np.uint32(out.heads[candidate])
                out.heads[candidate] = scratch.nodes[group] * (scratch.winners[group] != candidate)
    return node - first


@inline
def _recombine(
    scores: Array, hashes: Array, candidates: range, scratch: Scratch, groups: Array
) -> Number:
    """Whether a state is new can't be predicted, so only a collision takes a branch."""
    table, size, count = scratch.table, 4, np.uint64(0)
    while size < 8 * len(candidates):
        size *= 2
    table[:size] = 0
    for candidate in candidates:
        hashed, score = hashes[candidate], scores[candidate]
        slot = np.uint64((hashed * MULTIPLIER) >> 32 & (size - 1))
        scratch.hashes[0] = scratch.hashes[count + np.uint64(1)] = hashed  # a free slot matches
        while scratch.hashes[table[slot]] != hashed:
            slot = np.uint64(np.int64(slot) + 1 & (size - 1))
        new = np.uint64(table[slot] == 0)
        scratch.scores[count] = -np.inf
        count += new
        table[slot] = entry = np.uint64(table[slot]) + new * count
        group = groups[candidate] = entry - np.uint64(1)
        winner, best = np.int64(scratch.winners[group]), scratch.scores[group]
        scratch.winners[group] = pick(score > best, np.int64(candidate), winner)
        scratch.scores[group] = max(best, score)
    return np.int64(count)


@inline
def _sort(scratch: Scratch, groups: int, beam: float) -> int:
    """Order the groups within `beam` of the best: a bucket sort, finished by insertion."""
    scores, starts, order = scratch.scores, scratch.table, scratch.order
    best, worst = -np.inf, np.inf
    for group in range(groups):
        best, worst = max(best, scores[group]), min(worst, scores[group])
    buckets = 2 * groups  # and one more for those outside the beam
    density = buckets / (min(beam, best - worst) * (1 + 1 / BEAM_MARGIN) + 1e-9)
    starts[: buckets + 2] = 0
    for group in range(groups):
        scratch.bins[group] = np.int64(min((best - scores[group]) * density, buckets))
        starts[np.uint32(scratch.bins[group] + 1)] += 1
    for bucket in range(buckets):
        starts[bucket + 1] += starts[bucket]
    count = starts[buckets]
    for group in range(groups):
        bin_number = np.uint32(scratch.bins[group])
        order[np.uint32(starts[bin_number])] = group
        starts[bin_number] += 1
    for index in range(1, count):
        group, place = order[index], index
        while place and scores[np.uint32(order[place - 1])] < scores[np.uint32(group)]:
            order[place] = order[place - 1]
            place -= 1
        order[place] = group
    return count
