"""The select step: each cell's best candidates by an additive estimate.

There is no heap. Cubes are walked down to a floor, and a histogram of the estimates raises
that floor as soon as enough candidates lie above it.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hpbgpu.core.arrays import Array
from hpbgpu.core.jit import Number, inline, kernel
from hpbgpu.search.cells import Cells, Step
from hpbgpu.search.chart.cubes import Cubes
from hpbgpu.search.chart.rules import RuleLists, best_forecast, forecast, locate
from hpbgpu.search.contract import CELL, FIRST_CHILD, RULE, SECOND_CHILD
from hpbgpu.search.histogram import admit, bin_of, close_cut, open_cut

BINS = 128


class Histogram(NamedTuple):
    reach: float  # the widest range of estimates that it resolves; the last bin takes the rest
    counts: Array  # (BINS,) int32
    bins: Array  # (room,) uint8: each candidate's bin


@kernel
def select(
    cubes: Cubes, lists: RuleLists, cells: Cells, nodes: Array, histogram: Histogram, step: Step
) -> bool:
    """Fill `step`. `nodes` holds the nodes' scores. False if the step needs more room."""
    for number in range(len(step.cells)):
        cell, start = step.cells[number], step.offsets[number]
        end, last_bin = _gather(cubes, lists, cells, nodes, histogram, step, cell, start)
        if end < 0:
            return False
        step.offsets[number + 1] = _trim(histogram, step, cell, start, end, last_bin)
    return True


@inline
def _corner(cubes: Cubes, cells: Cells, cube: Number) -> Number:
    row = cubes.rows[cube]
    return cubes.scores[cube] + cells.top[np.uint32(row[1])] + cells.top[np.uint32(row[2])]


@inline
def _gather(
    cubes: Cubes,
    lists: RuleLists,
    cells: Cells,
    nodes: Array,
    histogram: Histogram,
    step: Step,
    cell: Number,
    end: Number,
) -> tuple[Number, Number]:
    """Write candidates from `end` on. Returns the new end, and the last bin that is needed."""
    of_cell = range(np.uint64(cubes.offsets[cell]), np.uint64(cubes.offsets[cell + 1]))
    best: Number = -np.inf
    for cube in of_cell:
        best = max(best, _corner(cubes, cells, cube))
    if best == -np.inf:
        return end, 0
    counts, limit = histogram.counts, cells.pop_limit[cell]
    cut = open_cut(counts, best, cells.beam[cell], histogram.reach)
    for cube in of_cell:
        if _corner(cubes, cells, cube) <= cut.floor:
            continue
        side, first, second = cubes.rows[cube, 0], cubes.rows[cube, 1], cubes.rows[cube, 2]
        lefts = range(
            np.uint64(cells.first[first]), np.uint64(cells.first[first] + cells.size[first])
        )
        rights = range(
            np.uint64(cells.first[second]), np.uint64(cells.first[second] + cells.size[second])
        )
        bound = cells.top[first] + cells.top[second] + best_forecast(lists, first, second)
        where = locate(lists, cell, first, second)
        for rule in range(np.uint64(lists.offsets[side]), np.uint64(lists.offsets[side + 1])):
            if lists.scores[rule] + bound <= cut.floor:
                break
            extra, swapped = forecast(lists, rule, where), np.uint64(lists.swapped[rule])
            for left in lefts:
                partial = lists.scores[rule] + nodes[left]
                if partial + extra + cells.top[second] <= cut.floor:
                    break
                for right in rights:
                    score = partial + nodes[right]
                    if score + extra <= cut.floor:
                        break
                    if end == len(step.scores):
                        return -1, 0
                    place = np.uint64(end)
                    candidate = step.candidates[place]
                    candidate[RULE], step.scores[place] = rule, score
                    candidate[np.uint64(FIRST_CHILD) + swapped] = left
                    candidate[np.uint64(SECOND_CHILD) - swapped] = right
                    bin_number = np.uint8(bin_of(cut, best - score - extra))
                    histogram.bins[place] = bin_number
                    cut, end = admit(cut, counts, bin_number, limit), end + 1
    close_cut(cut, counts, limit)
    return end, cut.last_bin


@inline
def _trim(
    histogram: Histogram, step: Step, cell: Number, start: Number, end: Number, last_bin: Number
) -> Number:
    """Drop the candidates that fell under the floor after they were written."""
    kept, spare = np.uint64(start), histogram.counts[last_bin]
    for place in range(np.uint64(start), np.uint64(end)):
        source, target = step.candidates[place], step.candidates[kept]
        target[RULE], target[CELL] = source[RULE], cell
        target[FIRST_CHILD], target[SECOND_CHILD] = source[FIRST_CHILD], source[SECOND_CHILD]
        step.scores[kept] = step.scores[place]
        spare -= histogram.bins[place] == last_bin
        kept += np.uint64(histogram.bins[place] < last_bin + (spare >= 0))
    return np.int64(kept)
