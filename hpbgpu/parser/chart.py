"""The left-corner dependency parser of Germann (2012, section 2.2).

An item is a production over a span: a head's dependents from left to right, with the head
placed at some point. It is partial while its head lies beyond the span. Once it holds its head
it is also a subtree, which starts or extends productions of the governors in its beam.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hpbgpu.core.arrays import Array
from hpbgpu.core.jit import Number, inline, kernel

START, END, WORD, CELL = range(4)  # of a part. WORD is its head, and a single word has no CELL
_NEXT = CELL  # of an item: the next one with the same end and head
_BEFORE, _RANK, _LAST = range(3)  # of a way
NONE = -1

_FIRST_SLACK = 7.0  # nats; hardly any best tree is further below its words' best governors


class Arcs(NamedTuple):
    log_probs: Array  # (words, 1 + words) float64 by dependent and governor; column 0 is the root
    ranked: Array  # (words, words): each word's governors, best first
    best_before: Array  # [word, start]: of the root and the governors before `start`
    best_from: Array  # [word, end]: of the governors from `end` on
    ceiling: Array  # (words + 1,): the running sum of each word's best


class Ways(NamedTuple):
    """The best ways to build an item: an item _BEFORE in its way of some _RANK, and a _LAST part.

    The last part is a subtree's item, or `~head` for the head itself.
    """

    scores: Array  # (items, ways) float64, best first; -inf where there is none
    steps: Array  # (items, ways, 3) int64


class Chart(NamedTuple):
    items: Array  # (items, 4) int64
    ways: Ways
    first: Array  # [end, head]: an item, or NONE
    pending: Ways  # of the items that end at the current word, at start * words + head
    chosen: Array  # (words,) scratch


class Found(NamedTuple):
    """The productions that the sentence's best ones lead to. Cell 0 is the whole sentence."""

    cells: Array  # (productions,) int64, ascending; a cell's best production comes first
    heads: Array  # (productions,) int64
    scores: Array  # (productions,) float64: ln P of the best subtree that has this production
    offsets: Array  # (productions + 1,) int64
    parts: Array  # (parts, 4) int64


def parse(logits: Array, beam: int, count: int = 1, within: float = np.inf) -> Found:
    """The `count` best productions of each cell, less those over `within` behind its best.

    `logits` is (words, 1 + words). Time is cubic in the words, and there is always a tree.
    """
    words = len(logits)
    beam = min(beam, words)
    size = words * (words + 1) // 2 * min(2 * beam + 1, words) + 1
    chart = Chart(
        np.empty((size, 4), np.int64),
        Ways(np.empty((size, count)), np.empty((size, count, 3), np.int64)),
        np.full((words + 1, words), NONE),
        Ways(np.full((words**2, count), -np.inf), np.empty((words**2, count, 3), np.int64)),
        np.empty(words),
    )
    # No item of a tree falls further below its ceiling than the tree does. So a chart without
    # the items that fall far is much faster, and has all that is asked for if its tree is good.
    arcs, slack = _arcs(logits), _FIRST_SLACK + (within if count > 1 else 0)
    top = _fill(arcs, chart, beam, slack)
    if (shortfall := arcs.ceiling[-1] - chart.ways.scores[top, 0]) > _FIRST_SLACK:
        chart.first.fill(NONE)
        top = _fill(arcs, chart, beam, slack + shortfall)
    room, productions = 8 * words, NONE
    while productions == NONE:
        room *= 2
        cells, heads, queue = np.empty((3, room), np.int64)
        parts, offsets = np.empty((room, 4), np.int64), np.zeros(room + 1, np.int64)
        found = Found(cells, heads, np.empty(room), offsets, parts)
        productions = _read(chart, top, within, found, queue, np.full(top, NONE))
    offsets = offsets[: productions + 1]
    cells, heads, scores = (column[:productions] for column in found[:3])
    return Found(cells, heads, scores, offsets, parts[: offsets[-1]])


def _arcs(logits: Array) -> Arcs:
    """Each word has one governor, so its scores are renormalised over the possible ones."""
    words = len(logits)
    scores = np.fmin(np.fmax(logits, -1e4), 1e4).astype(np.float64)  # no NaN or infinity is left
    scores.reshape(-1)[1 :: words + 2] = -np.inf
    scores -= scores.max(1, keepdims=True)
    scores -= np.log(np.exp(scores).sum(1, keepdims=True))
    best_from = np.full((words, words + 1), -np.inf)
    best_from[:, -2::-1] = np.maximum.accumulate(scores[:, :0:-1], 1)
    ranked = np.argsort(-scores[:, 1:], kind="stable")
    best_before, ceiling = np.maximum.accumulate(scores, 1), np.zeros(words + 1)
    np.cumsum(best_before[:, -1], out=ceiling[1:])
    return Arcs(scores, ranked, best_before, best_from, ceiling)


@inline
def _offer(ways: Ways, slot: Number, score: Number, step: tuple[Number, Number, Number]) -> bool:
    scores, steps, place = ways.scores, ways.steps, ways.scores.shape[1] - 1
    if score <= scores[slot, place]:
        return False
    while place and score > scores[slot, place - 1]:
        scores[slot, place] = scores[slot, place - 1]
        for column in range(3):
            steps[slot, place, column] = steps[slot, place - 1, column]
        place -= 1
    scores[slot, place] = score
    steps[slot, place, _BEFORE], steps[slot, place, _RANK], steps[slot, place, _LAST] = step
    return True


@inline
def _attach(chart: Chart, start: Number, head: Number, part: Number, score: Number) -> None:
    """Add a part to each production of `head` that ends where the part starts."""
    words, item = len(chart.chosen), chart.first[start, head]
    if head >= start:  # as the left corner of a new one
        _offer(chart.pending, start * words + head, score, (NONE, 0, part))
    while item != NONE:
        slot = chart.items[item, START] * words + head
        for rank in range(chart.ways.scores.shape[1]):
            total = chart.ways.scores[item, rank] + score
            if not _offer(chart.pending, slot, total, (item, rank, part)):
                break
        item = chart.items[item, _NEXT]


@inline
def _keep(chart: Chart, item: Number, start: Number, end: Number, head: Number) -> None:
    slot, items = start * len(chart.chosen) + head, chart.items
    items[item, START], items[item, END], items[item, WORD] = start, end, head
    items[item, _NEXT], chart.first[end, head] = chart.first[end, head], item
    for rank in range(chart.ways.scores.shape[1]):
        chart.ways.scores[item, rank] = chart.pending.scores[slot, rank]
        for column in range(3):
            chart.ways.steps[item, rank, column] = chart.pending.steps[slot, rank, column]


@inline
def _pop_best(scores: Array, start: Number, end: Number, floor: Number) -> Number:
    best, top = NONE, floor
    for place in range(start, end):
        if scores[place] > top:
            best, top = place, scores[place]
    if best != NONE:
        scores[best] = -np.inf
    return best


@inline
def _seek_governors(arcs: Arcs, chart: Chart, item: Number, beam: Number, floor: Number) -> None:
    """The best governors outside a subtree, and its two neighbours, which ensure a tree."""
    start, end, head = chart.items[item, START], chart.items[item, END], chart.items[item, WORD]
    neighbours = (start > 0) + (end < len(chart.chosen))
    for governor in arcs.ranked[head]:
        if start <= governor < end:
            continue
        adjacent = governor == start - 1 or governor == end
        score = chart.ways.scores[item, 0] + arcs.log_probs[head, 1 + governor]
        if score < floor:
            break
        if beam > 0 or adjacent:
            _attach(chart, start, governor, item, score)
        beam, neighbours = beam - 1, neighbours - adjacent
        if beam <= 0 and neighbours == 0:
            break


@kernel
def _fill(arcs: Arcs, chart: Chart, beam: int, slack: float) -> int:
    """Returns an item that holds the whole sentence's best productions, whatever their head."""
    words, chosen, pending, size = len(chart.chosen), chart.chosen, chart.pending.scores, 0
    for end in range(1, words + 1):
        _attach(chart, end - 1, end - 1, ~(end - 1), 0.0)
        for start in range(end - 1, -1, -1):  # a span's parts all start later than it does
            row, floor = start * words, arcs.ceiling[end] - arcs.ceiling[start] - slack
            for head in range(start, end):
                above = max(arcs.best_before[head, start], arcs.best_from[head, end])
                chosen[head] = pending[row + head, 0] + above
            for _ in range(beam):
                head = _pop_best(chosen, start, end, floor)
                if head == NONE:
                    break
                _keep(chart, size, start, end, head)
                _seek_governors(arcs, chart, size, beam, floor)
                size += 1
            for head in range(end, words):
                chosen[head] = pending[row + head, 0]
            for turn in range(beam + 1):  # the first turn is the next word's
                head = _pop_best(chosen, end, words if turn else min(end + 1, words), floor)
                if head != NONE:
                    _keep(chart, size, start, end, head)
                    size += 1
                elif turn:
                    break
            for slot in range(row + start, row + words):
                for rank in range(pending.shape[1]):
                    pending[slot, rank] = -np.inf

    for rank in range(pending.shape[1]):
        chart.ways.scores[size, rank] = -np.inf
    for head in range(words):
        item = chart.first[words, head]
        if item != NONE and chart.items[item, START] == 0:
            for rank in range(pending.shape[1]):
                score, step = chart.ways.scores[item, rank], chart.ways.steps[item, rank]
                last = step[_BEFORE], step[_RANK], step[_LAST]
                _offer(chart.ways, size, score + arcs.log_probs[head, 0], last)
    return size


@inline
def _list_parts(steps: Array, item: Number, rank: Number, parts: Array) -> Number:
    """Put a way's _LAST steps in the CELL column, left to right. NONE if there is no room."""
    count = 0
    while item != NONE:
        if count == len(parts):
            return NONE
        step = steps[item, rank]
        parts[count, CELL] = step[_LAST]
        item = step[_BEFORE]
        rank = step[_RANK]
        count += 1
    for place in range(count // 2):
        other = count - 1 - place
        parts[place, CELL], parts[other, CELL] = parts[other, CELL], parts[place, CELL]
    return count


@kernel
def _read(chart: Chart, top: int, within: float, found: Found, queue: Array, cells: Array) -> int:
    """Returns the number of productions, or NONE if there is no room. `cells` is by item."""
    queue[0], queued, productions = top, 1, 0
    for cell in range(len(queue)):
        if cell == queued:
            break
        scores = chart.ways.scores[queue[cell]]
        for rank in range(len(scores)):
            if scores[rank] == -np.inf or scores[rank] < scores[0] - within:
                break
            parts = found.parts[found.offsets[productions] :]
            count = _list_parts(chart.ways.steps, queue[cell], rank, parts)
            if count == NONE:
                return NONE
            for part in parts[:count]:
                last, part[CELL] = part[CELL], NONE
                if last < 0:
                    found.heads[productions] = ~last
                    part[START], part[END], part[WORD] = ~last, ~last + 1, ~last
                    continue
                for column in range(CELL):
                    part[column] = chart.items[last, column]
                if cells[last] == NONE and part[END] - part[START] > 1:
                    cells[last], queue[queued] = queued, last
                    queued += 1
                part[CELL] = cells[last]
            found.cells[productions], found.scores[productions] = cell, scores[rank]
            found.offsets[productions + 1] = found.offsets[productions] + count
            productions += 1
    return productions
