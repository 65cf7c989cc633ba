"""The select step: each cell's best candidates by an additive estimate.

There is no heap. Cubes are walked down to a floor, and a histogram of the estimates raises
that floor once enough candidates lie above it. The best cubes go first, so that it rises early.

The result is the first `pop_limit` candidates within the beam: by bin, and within a bin by cube,
rule, and the children in source order. `tensors/select.py` finds the same ones.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hpbgpu.core.arrays import Array
from hpbgpu.core.hints import prefetch
from hpbgpu.core.jit import Number, inline, kernel
from hpbgpu.search.cells import Cells, Step
from hpbgpu.search.chart.cubes import Cubes
from hpbgpu.search.chart.rules import RuleLists, best_forecast, forecast, locate
from hpbgpu.search.contract import CELL, FIRST_CHILD, RULE, SECOND_CHILD
from hpbgpu.search.histogram import Cut, bin_of, close_cut, open_cut, raised

BINS = 128
_BINS_A_TIER = 4  # cubes are sorted only this finely
_TIERS = BINS // _BINS_A_TIER
# A candidate that is found has its children in source order, and its bin in place of its cell.
_BIN = CELL


class Scratch(NamedTuple):
    """Workspace for one cell."""

    reach: float  # the widest range of estimates that the bins resolve; the last takes the rest
    counts: Array  # (BINS,) int32
    found: Array  # (room, 4) uint32: the candidates that were above the floor when they were met
    corners: Array  # by cube: its best estimate
    tiers: Array
    order: Array  # the cubes within the beam, best tier first
    bounds: Array  # (cubes, 2): each one's rows of `found`

    @classmethod
    def new(cls, reach: float, cubes: int, room: int) -> Scratch:
        counts, found = np.empty(BINS, np.int32), np.empty((room, 4), np.uint32)
        (tiers, order), bounds = np.empty((2, cubes), np.uint32), np.empty((cubes, 2), np.uint32)
        return cls(reach, counts, found, np.empty(cubes), tiers, order, bounds)


@kernel
def select(
    cubes: Cubes, lists: RuleLists, cells: Cells, nodes: Array, scratch: Scratch, step: Step
) -> bool:
    """Fill `step`. `nodes` holds the nodes' scores. False if either needs more room."""
    for number in range(len(step.cells)):
        cell, start = step.cells[number], step.offsets[number]
        step.offsets[number + 1] = start
        own = cubes.offsets[cell], cubes.offsets[cell + 1]
        rows, best = cubes.rows[own[0] : own[1]], -np.inf
        for cube in range(len(rows)):
            corner = cubes.scores[np.uint64(own[0] + cube)] + cells.top[np.uint32(rows[cube, 1])]
            corner += cells.top[np.uint32(rows[cube, 2])]
            scratch.corners[cube], best = corner, max(best, corner)
            _warm(lists, cells, nodes, rows[cube])
        if best == -np.inf:
            continue
        cut, limit = (
            open_cut(scratch.counts, best, cells.beam[cell], scratch.reach),
            cells.pop_limit[cell],
        )
        end = np.uint64(0)
        for cube in scratch.order[: _sort(scratch, cut, len(rows))]:
            if scratch.corners[cube] > cut.floor:
                scratch.bounds[cube, 0] = end
                cut, end = _walk(lists, cells, nodes, scratch, cut, cell, rows[cube], end)
                scratch.bounds[cube, 1] = end
        cut = raised(cut, scratch.counts, cut.above, limit)
        if end > len(scratch.found) or start + min(cut.above, limit) >= len(step.scores):
            return False
        close_cut(cut, scratch.counts, limit)
        end = _keep(scratch, cut.last_bin, len(rows), step.candidates, np.uint64(start))
        _finish(lists, nodes, cell, step, range(np.uint64(start), end))
        step.offsets[number + 1] = end
    return True


@inline
def _warm(lists: RuleLists, cells: Cells, nodes: Array, cube: Array) -> None:
    rule = lists.offsets[np.uint32(cube[0])]
    prefetch(lists.scores, rule)
    prefetch(lists.swapped, rule)
    prefetch(nodes, cells.first[np.uint32(cube[1])])
    prefetch(nodes, cells.first[np.uint32(cube[2])])


@inline
def _sort(scratch: Scratch, cut: Cut, cubes: Number) -> Number:
    """Order the cubes by tier, and return how many are within the beam."""
    starts = scratch.counts[: _TIERS + 2]  # it is all zeros, before and after
    for cube in range(cubes):
        corner = scratch.corners[cube]
        tier = np.uint32(bin_of(cut, cut.best - corner) * (1 / _BINS_A_TIER))
        scratch.tiers[cube] = tier = tier if corner > cut.floor else np.uint32(_TIERS)
        starts[tier + np.uint32(1)] += 1
        scratch.bounds[cube, 0] = scratch.bounds[cube, 1] = 0
    for before in range(_TIERS):
        starts[before + 1] += starts[before]
    within = starts[_TIERS]
    for cube in range(cubes):
        scratch.order[np.uint32(starts[scratch.tiers[cube]])] = cube
        starts[scratch.tiers[cube]] += 1
    starts[:] = 0
    return within


@inline
def _nodes_of(cells: Cells, cell: Number) -> range:
    return range(np.uint64(cells.first[cell]), np.uint64(cells.first[cell] + cells.size[cell]))


@inline
def _walk(
    lists: RuleLists,
    cells: Cells,
    nodes: Array,
    scratch: Scratch,
    cut: Cut,
    cell: Number,
    cube: Array,
    end: Number,
) -> tuple[Cut, Number]:
    """Write a cube's candidates to `found` from `end` on. The new end is past it if it is full."""
    side, first, second = np.uint32(cube[0]), np.uint32(cube[1]), np.uint32(cube[2])
    lefts, rights, top = _nodes_of(cells, first), _nodes_of(cells, second), cells.top[second]
    bound = cells.top[first] + top + best_forecast(lists, first, second)
    where, limit = locate(lists, cell, first, second), cells.pop_limit[cell]
    above, ample = cut.above, limit + (limit >> 2)  # raising the floor costs, so it waits a little
    for rule in range(np.uint64(lists.offsets[side]), np.uint64(lists.offsets[side + 1])):
        own = lists.scores[rule]
        if own + bound <= cut.floor:
            break
        extra = forecast(lists, rule, where)
        for left in lefts:
            partial = own + nodes[left]
            if partial + extra + top <= cut.floor:
                break
            if np.int64(end) + cells.size[second] > len(scratch.found):
                return cut, np.uint64(len(scratch.found) + 1)
            for right in rights:
                score = partial + nodes[right]
                if score + extra <= cut.floor:
                    break
                found, bin_number = (
                    scratch.found[end],
                    np.uint8(bin_of(cut, cut.best - score - extra)),
                )
                found[RULE], found[FIRST_CHILD], found[SECOND_CHILD] = rule, left, right
                found[_BIN] = bin_number
                scratch.counts[bin_number] += 1
                end, above = end + np.uint64(1), above + 1
            if above > ample:
                cut = raised(cut, scratch.counts, above, limit)
                above = cut.above
    return Cut(cut.best, cut.width, cut.density, cut.floor, cut.last_bin, above), end


@inline
def _keep(scratch: Scratch, last_bin: Number, cubes: Number, out: Array, end: Number) -> Number:
    """Copy, in the cubes' own order, the candidates that are still above the floor."""
    spare = scratch.counts[last_bin]
    for cube in range(cubes):
        for place in range(np.uint64(scratch.bounds[cube, 0]), np.uint64(scratch.bounds[cube, 1])):
            bin_number = scratch.found[place, _BIN]
            for column in range(4):
                out[end, column] = scratch.found[place, column]
            spare -= bin_number == last_bin
            end += np.uint64(bin_number < last_bin + (spare >= 0))
    return end


@inline
def _finish(lists: RuleLists, nodes: Array, cell: Number, step: Step, places: range) -> None:
    """Give candidates their cell and score, and put their children in target order."""
    for place in places:
        candidate = step.candidates[place]
        rule, left, right = (
            np.uint32(candidate[RULE]),
            candidate[FIRST_CHILD],
            candidate[SECOND_CHILD],
        )
        step.scores[place] = lists.scores[rule] + nodes[np.uint32(left)] + nodes[np.uint32(right)]
        swap = (left ^ right) * lists.swapped[rule]
        candidate[FIRST_CHILD], candidate[SECOND_CHILD], candidate[CELL] = (
            left ^ swap,
            right ^ swap,
            cell,
        )
