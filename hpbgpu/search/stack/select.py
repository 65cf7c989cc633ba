"""The select step: each stack's best candidates by an additive estimate.

A *move* is a hypothesis of an earlier stack and a path that it may translate next; with each
rule of that path it is a candidate. A histogram of the estimates finds the floor above which
there are just enough of them.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hpbgpu.core.arrays import Array
from hpbgpu.core.jit import Number, inline, kernel
from hpbgpu.search.cells import Cells, Step
from hpbgpu.search.contract import CELL, FIRST_CHILD, RULE, SECOND_CHILD
from hpbgpu.search.histogram import Cut, admit, bin_of, close_cut, open_cut
from hpbgpu.search.stack.contract import ADJACENT, BLOCK_AFTER, BLOCK_BEFORE, BLOCKS, LABEL_BITS
from hpbgpu.search.stack.coverage import (
    END_GAP,
    FIRST_GAP,
    LAST_END,
    Hypotheses,
    Reordering,
    coming_jump,
    label_of,
    state_hash,
)
from hpbgpu.search.stack.future import Between, distance, future
from hpbgpu.search.stack.options import END, LIST, PATH, START, Options

BINS = 256
# The columns of `Moves.rows`, and of `Moves.scores`. Neither score holds the rule's.
_PARENT, _GAP, _ROUTE, _LABEL = range(4)
_SCORE, _ESTIMATE = range(2)


class SearchSpace(NamedTuple):
    """Where the search can go. Stack `stacks[lattice] + n` has made progress n."""

    nodes: Array  # (lattices + 1,)
    stacks: Array  # (lattices + 1,)
    options: Options
    between: Between
    reordering: Reordering
    reach: float  # the widest range of estimates that the histogram resolves


class Moves(NamedTuple):
    """Scratch for one stack."""

    rows: Array  # (room, 4) int32
    scores: Array  # (room, 2) float64
    counts: Array  # (BINS,) int32

    @classmethod
    def with_room(cls, room: int) -> Moves:
        return cls(np.empty((room, 4), np.int32), np.empty((room, 2)), np.empty(BINS, np.int32))


@kernel
def select(
    space: SearchSpace, known: Hypotheses, cells: Cells, moves: Moves, step: Step, hashes: Array
) -> bool:
    """Fill `step`, and its candidates' `hashes`. False if it or `moves` needs more room."""
    for number in range(len(step.cells)):
        stack, start = step.cells[number], step.offsets[number]
        count, best = _gather(space, known, cells, stack, moves)
        if count < 0:
            return False
        cut, size = _cut(space, cells, stack, moves, count, best)
        if start + size > len(hashes):
            return False
        step.offsets[number + 1] = _emit(space, known, moves, count, cut, step, hashes, start)
    return True


@inline
def _orientations(reordering: Reordering, label: Number) -> tuple[Number, Number]:
    """The label's orientations before and after the phrase, which index the forecasts."""
    if reordering.reads == BLOCKS:
        return np.uint64(label >> BLOCK_BEFORE & 3), np.uint64(label >> BLOCK_AFTER & 3)
    return np.uint64(label >> ADJACENT & 3), np.uint64(label >> ADJACENT & 3)


@inline
def _gather(
    space: SearchSpace, known: Hypotheses, cells: Cells, stack: Number, moves: Moves
) -> tuple[Number, Number]:
    """The moves into a stack that its beam allows: how many, and the best estimate."""
    options, between, reordering = space.options, space.between, space.reordering
    lattice = 0
    high = len(space.stacks) - 1
    while high - lattice > 1:
        middle = (lattice + high) >> 1
        lattice, high = (middle, high) if space.stacks[middle] <= stack else (lattice, middle)
    size, final = space.nodes[lattice + 1] - space.nodes[lattice], space.nodes[lattice + 1] - 1
    most_for_jumps = max(0.0, 2 * reordering.limit * reordering.jump_score)
    count, best, beam = 0, -np.inf, cells.beam[stack]
    for progress in range(1, min(options.longest[lattice], stack - space.stacks[lattice]) + 1):
        index, first = options.base[lattice] + (progress - 1) * size, cells.first[stack - progress]
        for parent in range(np.uint64(first), np.uint64(first + cells.size[stack - progress])):
            place, forecasts = known.places[parent], known.forecasts[parent]
            # The future score already holds the best that any move can earn.
            hope = max(forecasts[0], forecasts[1], forecasts[2]) + most_for_jumps
            if known.scores[parent] + hope <= best - beam:
                continue
            gaps = range(np.uint64(place[FIRST_GAP]), np.uint64(place[END_GAP]))
            for number in gaps:
                gap, frontier = known.gaps[number], known.gaps[gaps.start, 0]
                last = min(gap[1] - 1, between.farthest[frontier])
                if last < gap[0]:
                    break
                routes = options.first_route[index + gap[0]], options.first_route[index + last + 1]
                for row in range(np.uint64(routes[0]), np.uint64(routes[1])):
                    route = options.routes[row]
                    score = _move_score(space, known, parent, number, route, final)
                    label = label_of(place, route[START], route[END])
                    before, after = _orientations(reordering, label)
                    estimate = score + options.path_forecasts[np.uint64(route[PATH]), before]
                    estimate += forecasts[after]
                    top = np.uint64(options.offsets[np.uint64(route[LIST])])
                    corner = estimate + options.estimates[before, top]
                    if corner <= best - beam:
                        continue
                    if count == len(moves.rows):
                        return -1, best
                    move, best = moves.rows[np.uint64(count)], max(best, corner)
                    move[_PARENT], move[_GAP], move[_ROUTE], move[_LABEL] = (
                        parent,
                        number,
                        row,
                        label,
                    )
                    moves.scores[count, _SCORE], moves.scores[count, _ESTIMATE] = score, estimate
                    count += 1
    return count, best


@inline
def _move_score(
    space: SearchSpace,
    known: Hypotheses,
    parent: Number,
    number: Number,
    route: Array,
    final: Number,
) -> Number:
    """The parent's score after the move into its gap `number`, or -inf if it is not allowed.

    A jump is within the limit, and so is the way back to the first gap. That gap itself may
    always be next, so no hypothesis is a dead end.
    """
    between, reordering, place = space.between, space.reordering, known.places[parent]
    first, gap = known.gaps[np.uint64(place[FIRST_GAP])], known.gaps[number]
    start, end = route[START], route[END]
    if end > gap[1]:
        return -np.inf
    if reordering.swaps and first[1] != final and (start != first[0] or end != first[1]):
        return -np.inf
    jump = distance(between, place[LAST_END], start)
    frontier: Number = np.int64(first[0])
    if start != frontier:
        if jump > reordering.limit or distance(between, frontier, end) > reordering.limit:
            return -np.inf
    elif end < first[1]:
        frontier = np.int64(end)
    else:
        more = place[FIRST_GAP] + 1 < place[END_GAP]
        frontier = np.int64(known.gaps[place[FIRST_GAP] + 1, 0]) if more else -1
    rest = future(between, gap[0], start) + future(between, end, gap[1])
    score = known.scores[parent] + (rest - future(between, gap[0], gap[1]))
    jumps = jump + coming_jump(between, end, frontier)
    return score + reordering.jump_score * jumps + space.options.path_scores[np.uint64(route[PATH])]


@inline
def _rules_of(space: SearchSpace, move: Array) -> tuple[Number, Number, Number]:
    """A move's orientation, and where its rules are in that orientation's order."""
    rule_list = np.uint64(space.options.routes[np.uint64(move[_ROUTE]), LIST])
    first, end = space.options.offsets[rule_list], space.options.offsets[rule_list + np.uint64(1)]
    return _orientations(space.reordering, move[_LABEL])[0], np.uint64(first), np.uint64(end)


@inline
def _cut(
    space: SearchSpace, cells: Cells, stack: Number, moves: Moves, count: Number, best: Number
) -> tuple[Cut, Number]:
    """Where to cut the candidates, and how many that leaves."""
    counts, limit = moves.counts, cells.pop_limit[stack]
    cut = open_cut(counts, best, cells.beam[stack], space.reach)
    for number in range(count):
        before, first, end = _rules_of(space, moves.rows[number])
        for rank in range(first, end):
            estimate = moves.scores[number, _ESTIMATE] + space.options.estimates[before, rank]
            if estimate <= cut.floor:
                break
            cut = admit(cut, counts, np.uint64(bin_of(cut, best - estimate)), limit)
    close_cut(cut, counts, limit)
    return cut, min(cut.above, limit)


@inline
def _emit(
    space: SearchSpace,
    known: Hypotheses,
    moves: Moves,
    count: Number,
    cut: Cut,
    step: Step,
    hashes: Array,
    start: Number,
) -> Number:
    options, place, spare = space.options, np.uint64(start), moves.counts[cut.last_bin]
    for number in range(count):
        move, scores = moves.rows[number], moves.scores[number]
        before, first, end = _rules_of(space, move)
        if scores[_ESTIMATE] + options.estimates[before, first] <= cut.floor:
            continue
        route, gap = options.routes[np.uint64(move[_ROUTE])], known.gaps[np.uint64(move[_GAP])]
        parent = np.uint64(move[_PARENT])
        hashed = state_hash(known, space.reordering.reads, parent, gap, route[START], route[END])
        for rank in range(first, end):
            estimate = scores[_ESTIMATE] + options.estimates[before, rank]
            in_last_bin = bin_of(cut, cut.best - estimate) >= cut.last_bin
            if estimate <= cut.floor or (in_last_bin and not spare) or place == len(hashes):
                break
            spare -= in_last_bin
            candidate, rule = step.candidates[place], options.order[before, rank]
            candidate[RULE], candidate[FIRST_CHILD], candidate[SECOND_CHILD] = rule, parent, 0
            candidate[CELL] = route[PATH] << LABEL_BITS | move[_LABEL]
            step.scores[place] = scores[_SCORE] + options.rule_scores[np.uint64(rule)]
            hashes[place] = hashed
            place += np.uint64(1)
    return np.int64(place)
