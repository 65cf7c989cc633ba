"""The merge step: recombine each cell's candidates, and keep the best as nodes."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hpbgpu.core.arrays import Array
from hpbgpu.core.hashing import MULTIPLIER
from hpbgpu.core.jit import inline, kernel
from hpbgpu.search.cells import Cells, Step


class Merged(NamedTuple):
    chosen: Array  # (candidates,) int32: those that become nodes, in node order
    heads: Array  # (candidates,) int32: the node that one was recombined into, or 0


class Scratch(NamedTuple):
    """Workspace for one cell. A group is the candidates with one state."""

    table: Array  # hash slots: 1 + a group
    winners: Array  # by group: its best candidate
    scores: Array  # by group
    bins: Array
    order: Array  # groups, best first
    nodes: Array  # by group: its node, or 0

    @classmethod
    def for_candidates(cls, count: int) -> Scratch:
        table, winners, bins, order, nodes = np.empty((5, 8 * count + 8), np.int32)
        return cls(table, winners, np.empty(count), bins, order, nodes)


@kernel
def merge(
    step: Step, hashes: Array, cells: Cells, limit: int, node: int, scratch: Scratch, out: Merged
) -> int:
    """New nodes are numbered from `node`, at most `limit` a cell. Returns how many there are."""
    chosen = 0
    for number in range(len(step.cells)):
        cell, candidates = (
            step.cells[number],
            range(np.uint64(step.offsets[number]), np.uint64(step.offsets[number + 1])),
        )
        if len(candidates) == 0:
            continue
        groups = _recombine(step.scores, hashes, candidates, scratch, out.heads)
        count = min(limit, _sort(scratch, groups, cells.beam[cell]))
        cells.first[cell], cells.size[cell] = node + chosen, count
        cells.top[cell] = scratch.scores[scratch.order[0]]
        scratch.nodes[:groups] = 0
        for group in scratch.order[:count]:
            out.chosen[chosen], scratch.nodes[group] = scratch.winners[group], node + chosen
            chosen += 1
        for candidate in candidates:
            group = np.uint32(out.heads[candidate])
            out.heads[candidate] = scratch.nodes[group] * (
                np.uint64(scratch.winners[group]) != candidate
            )
    return chosen


@inline
def _recombine(
    scores: Array, hashes: Array, candidates: range, scratch: Scratch, groups: Array
) -> int:
    size, count = 4, 0
    while size < 4 * len(candidates):
        size *= 2
    scratch.table[:size] = 0
    for candidate in candidates:
        slot = np.uint64((hashes[candidate] * MULTIPLIER) >> 32 & (size - 1))
        while (
            scratch.table[slot]
            and hashes[scratch.winners[scratch.table[slot] - 1]] != hashes[candidate]
        ):
            slot = np.uint64(np.int64(slot) + 1 & (size - 1))
        if not scratch.table[slot]:
            scratch.scores[count] = -np.inf
            count += 1
            scratch.table[slot] = count
        group = groups[candidate] = np.uint32(scratch.table[slot] - 1)
        if scores[candidate] > scratch.scores[group]:
            scratch.scores[group], scratch.winners[group] = scores[candidate], candidate
    return count


@inline
def _sort(scratch: Scratch, groups: int, beam: float) -> int:
    """Order the groups within `beam` of the best: a bucket sort, finished by insertion."""
    scores, starts, order = scratch.scores, scratch.table, scratch.order
    best, worst = -np.inf, np.inf
    for group in range(groups):
        best, worst = max(best, scores[group]), min(worst, scores[group])
    buckets = 2 * groups  # and one more for those outside the beam
    density = buckets / (min(beam, best - worst) * 1.001 + 1e-9)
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
