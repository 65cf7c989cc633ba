"""Each cell's cubes, and a first pass over them that says which cells matter.

The first pass uses only what is known before scoring: rule values and the guide. Its inside
and outside scores give each cell's *slack*, how far the best derivation through it falls
short of the best of all.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hpbgpu.core.arrays import Array, offsets_of
from hpbgpu.core.jit import Number, inline, kernel
from hpbgpu.search.chart.match import (
    END,
    GAP_ENDS,
    GAP_STARTS,
    LEADING,
    SIDE,
    START,
    STRETCH,
    TRAILING,
)
from hpbgpu.search.chart.rules import RuleLists, best_forecast, forecast, locate
from hpbgpu.search.contract import Batch
from hpbgpu.search.gathering import CLOSE_LIST, GLUE_LIST, OPEN_LIST

# No rule starts at the first start mark, so its cell of width 1 can hold node 0.
NO_CELL = 1


class Cubes(NamedTuple):
    """A cube is a list of rules times the hypotheses of up to two cells."""

    rows: Array  # (cubes, 3) int32: the rule list, then the gaps' cells in source order
    offsets: Array  # (cells + 1,): cubes are sorted by cell
    scores: Array  # (cubes,) float32: the best rule's score and forecast


def build_cubes(batch: Batch, matches: Array) -> Cubes:
    """With their scores yet to be filled in."""
    bounds, sentence = batch.sentences.offsets, batch.sentences.owners()
    cursor = np.zeros(batch.cells, np.int64)
    _spread(matches, bounds, sentence, batch.stride, cursor, np.empty((0, 3), np.int32))
    offsets = offsets_of(cursor)
    cubes = Cubes(np.empty((offsets[-1], 3), np.int32), offsets, np.empty(0, np.float32))
    _spread(matches, bounds, sentence, batch.stride, offsets[:-1].copy(), cubes.rows)
    return cubes


def best_scores(cubes: Cubes, lists: RuleLists) -> Array:
    if not lists.guided:
        return lists.scores[lists.offsets[:-1]].astype(np.float32).take(cubes.rows[:, 0])
    scores = np.empty(len(cubes.rows), np.float32)
    _best_scores(cubes, lists, scores)
    return scores


def cell_slack(batch: Batch, cubes: Cubes) -> Array:
    """It is infinite for a cell that is in no derivation."""
    inside, slack = np.full(batch.cells, -np.inf), np.full(batch.cells, np.inf)
    inside[NO_CELL] = 0
    _first_pass(cubes, batch.sentences.offsets, batch.stride, inside, slack)
    slack[NO_CELL] = np.inf
    return slack


@inline
def _add(
    cursor: Array, rows: Array, cell: Number, rules: Number, first: Number, second: Number
) -> None:
    """Append a cube to its cell. With no `rows`, only count it."""
    place = cursor[np.uint64(cell)]
    cursor[np.uint64(cell)] = place + 1
    if len(rows):
        row = rows[np.uint64(place)]
        row[0], row[1], row[2] = rules, first, second


@kernel
def _spread(
    matches: Array, bounds: Array, sentence: Array, stride: int, cursor: Array, rows: Array
) -> None:
    for match in matches:
        lowest, highest = bounds[sentence[match[START]]] + 1, bounds[sentence[match[START]] + 1] - 1
        first = second = NO_CELL
        if match[GAP_ENDS]:
            first = match[GAP_STARTS] * (stride - 1) + match[GAP_ENDS]
        if match[GAP_ENDS + 1]:
            second = match[GAP_STARTS + 1] * (stride - 1) + match[GAP_ENDS + 1]
        spare = stride - 1 - (match[END] - match[START])
        most_left = min(spare, match[START] - lowest) if match[STRETCH] & LEADING else 0
        most_right = highest - match[END] if match[STRETCH] & TRAILING else 0
        last_is_second = 1 if match[GAP_ENDS + 1] else 0
        for left in range(most_left + 1):
            shift = left * (stride - 1)  # a cell that starts `left` words sooner is this much lower
            cell = match[START] * (stride - 1) + match[END] - shift
            for right in range(min(most_right, spare - left) + 1):
                wider = right * last_is_second
                _add(
                    cursor,
                    rows,
                    cell + right,
                    np.int64(match[SIDE]),
                    first - shift + right - wider,
                    second + wider,
                )

    for number in range(len(bounds) - 1):
        mark, last = bounds[number], bounds[number + 1] - 1
        for token in range(mark + 1, last):
            for start in range(max(mark + 1, token + 2 - stride), token + 1):
                block = start * (stride - 1) + token + 1
                _add(cursor, rows, token * stride, np.int64(GLUE_LIST), (start - 1) * stride, block)
        no_cell = np.int64(NO_CELL)
        _add(cursor, rows, mark * stride, np.int64(OPEN_LIST), no_cell, no_cell)
        _add(cursor, rows, last * stride, np.int64(CLOSE_LIST), (last - 1) * stride, no_cell)


@kernel
def _best_scores(cubes: Cubes, lists: RuleLists, scores: Array) -> None:
    for cell in range(len(cubes.offsets) - 1):
        for cube in range(np.uint64(cubes.offsets[cell]), np.uint64(cubes.offsets[cell + 1])):
            side, first = np.uint32(cubes.rows[cube, 0]), np.uint32(cubes.rows[cube, 1])
            second, score = np.uint32(cubes.rows[cube, 2]), -np.inf
            where, bound = locate(lists, cell, first, second), best_forecast(lists, first, second)
            for rule in range(np.uint64(lists.offsets[side]), np.uint64(lists.offsets[side + 1])):
                if lists.scores[rule] + bound <= score:
                    break
                score = max(score, lists.scores[rule] + forecast(lists, rule, where))
            scores[cube] = score


@inline
def _inside(cubes: Cubes, inside: Array, cell: Number) -> None:
    best = inside[cell]
    for cube in range(np.uint64(cubes.offsets[cell]), np.uint64(cubes.offsets[cell + 1])):
        first, second = np.uint32(cubes.rows[cube, 1]), np.uint32(cubes.rows[cube, 2])
        best = max(best, cubes.scores[cube] + inside[first] + inside[second])
    inside[cell] = best


@inline
def _outside(cubes: Cubes, inside: Array, slack: Array, cell: Number) -> None:
    if slack[cell] == np.inf:
        return
    for cube in range(np.uint64(cubes.offsets[cell]), np.uint64(cubes.offsets[cell + 1])):
        first, second = np.uint32(cubes.rows[cube, 1]), np.uint32(cubes.rows[cube, 2])
        through = slack[cell] + (
            inside[cell] - (cubes.scores[cube] + inside[first] + inside[second])
        )
        slack[first], slack[second] = min(slack[first], through), min(slack[second], through)


@kernel
def _first_pass(cubes: Cubes, bounds: Array, stride: int, inside: Array, slack: Array) -> None:
    for sentence in range(len(bounds) - 1):
        mark, last = bounds[sentence], bounds[sentence + 1] - 1
        for token in range(last - 1, mark, -1):
            for width in range(1, stride):
                _inside(cubes, inside, token * stride + width)
        for token in range(mark, last + 1):
            _inside(cubes, inside, token * stride)
        slack[last * stride] = 0
        for token in range(last, mark, -1):
            _outside(cubes, inside, slack, token * stride)
        for token in range(mark + 1, last):
            for width in range(stride - 1, 0, -1):
                _outside(cubes, inside, slack, token * stride + width)
