"""The upper envelope of all derivations in a forest (Macherey et al., 2008; Kumar et al., 2009).

Along a line through the weights, each derivation's score is a straight line in the step. A
node's envelope lists the derivations that are its best for some step, by rising slope. An edge
adds up its children's envelopes, and a node takes the maximum over its edges.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hpbgpu.core.arrays import Array, ranges
from hpbgpu.core.jit import Number, inline, kernel
from hpbgpu.search.contract import FIRST_CHILD, SECOND_CHILD
from hpbgpu.search.forest import Derivations
from hpbgpu.tune.forests import ScoredForest

SCORE, SLOPE, _FROM = range(3)  # the columns of a line; it is the best from that step on


class _Lines(NamedTuple):
    lines: Array  # (room, 3)
    steps: Array  # (room, 4) int32, as in `Derivations`: an edge, and a line of each child
    first_line: Array  # (nodes + 1,)
    low: float
    high: float


def envelope(
    forest: ScoredForest, weights: Array, direction: Array, low: float, high: float
) -> tuple[Derivations, Array]:
    """Each sentence's derivations that are the best at `weights + step * direction` for some
    step from `low` to `high`, in that order; and their (derivations, 2) scores and slopes."""
    by_edge = np.stack([weights, direction]).astype(np.float64)
    room, first_line = 4 * len(forest.edges), np.zeros_like(forest.first_edge)
    while True:
        arrays = np.empty((room, 3)), np.empty((room, 4), np.int32), first_line
        found = _Lines(*arrays, float(low), float(high))
        if _envelopes(forest.edges, forest.first_edge, forest.values, by_edge, found):
            break
        room *= 2
    sizes = first_line[forest.goals + 1] - first_line[forest.goals]
    roots = ranges(first_line[forest.goals], sizes).astype(np.int32)
    sentences = np.repeat(np.arange(len(sizes)), sizes)
    return Derivations(found.steps, roots, sentences), found.lines[roots, :_FROM]


@inline
def _push(found: _Lines, bottom: Number, top: Number, line: Number, step: Number) -> Number:
    """Add a line to an envelope of lines that are no steeper. Returns the new top."""
    lines, start = found.lines, found.low
    score, slope = line
    while top > bottom:
        rise, lead = slope - lines[top - 1, SLOPE], lines[top - 1, SCORE] - score
        if lead >= rise * found.high:
            return top
        if lead > rise * lines[top - 1, _FROM]:
            start = lead / rise
            break
        top -= 1
    lines[top, SCORE], lines[top, SLOPE], lines[top, _FROM] = score, slope, start
    found.steps[top, 0], found.steps[top, 1], found.steps[top, 2] = step
    return top + 1


@inline
def _with_edge(
    found: _Lines, bottom: Number, end: Number, edge: Number, own: Number, children: Array
) -> Number:
    """Merge an edge's lines into its head's envelope so far, `bottom:end`. Returns the new end."""
    lines, steps, first_line = found.lines, found.steps, found.first_line
    one, one_end = first_line[children[FIRST_CHILD]], first_line[children[FIRST_CHILD] + 1]
    other, other_end = first_line[children[SECOND_CHILD]], first_line[children[SECOND_CHILD] + 1]
    if 2 * end - bottom + one_end - one + other_end - other > len(lines):
        return -1
    old, top = bottom, end
    while old < end or one < one_end:
        slope = own[SLOPE] + lines[one, SLOPE] + lines[other, SLOPE] if one < one_end else np.inf
        if old < end and lines[old, SLOPE] <= slope:
            line = lines[old, SCORE], lines[old, SLOPE]
            step = steps[old, 0] + 0, steps[old, 1] + 0, steps[old, 2] + 0
            old += 1
        else:
            line = own[SCORE] + lines[one, SCORE] + lines[other, SCORE], slope
            step = edge, one, other
            # The child whose best line changes next moves on; at the end, both do.
            turn = lines[one + 1, _FROM] if one + 1 < one_end else np.inf
            other_turn = lines[other + 1, _FROM] if other + 1 < other_end else np.inf
            one, other = one + (turn <= other_turn), other + (other_turn <= turn)
        top = _push(found, end, top, line, step)
    for place in range(top - end if bottom < end else 0):
        for column in range(3):
            lines[bottom + place, column] = lines[end + place, column]
            steps[bottom + place, column] = steps[end + place, column]
    return bottom + top - end


@kernel
def _envelopes(edges: Array, first_edge: Array, values: Array, by: Array, found: _Lines) -> bool:
    """`by` holds the weights and the direction. False if `found` needs more room."""
    found.lines[0, SCORE] = found.lines[0, SLOPE] = 0
    end = found.first_line[1] = 1
    for node in range(1, len(first_edge) - 1):
        for edge in range(first_edge[node], first_edge[node + 1]):
            score = slope = 0.0
            for feature in range(values.shape[1]):
                score += values[edge, feature] * by[SCORE, feature]
                slope += values[edge, feature] * by[SLOPE, feature]
            end = _with_edge(found, found.first_line[node], end, edge, (score, slope), edges[edge])
            if end < 0:
                return False
        found.first_line[node + 1] = end
    return True
