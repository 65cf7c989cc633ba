"""The rules that a batch can use: gathered from the table, and ranked."""

from __future__ import annotations

import numpy as np

from hpbgpu.core.arrays import Array, offsets_of
from hpbgpu.core.jit import Number, inline, kernel
from hpbgpu.grammar.table import GAPS, SHAPE, RuleTable
from hpbgpu.search.contract import CLOSE, COPY, GLUE, OPEN, TABLE, Batch, Rules
from hpbgpu.search.offers import Offers
from hpbgpu.text.vocabulary import BEGIN, END

# The first three rule lists are the glue grammar's.
OPEN_LIST, GLUE_LIST, CLOSE_LIST, FIRST_LIST = range(4)
_GLUE_TARGETS = np.array([[1 + BEGIN, 0, 0, 0], [0, 0, 0, 0], [0, 1 + END, 0, 0]], np.int32)
_SHORT_LIST = 32


def gather_rules(
    table: RuleTable, sides: Array, copies: Array, words: Array, offers: Offers | None
) -> tuple[Rules, Array]:
    """The glue rules, the rules of `sides`, and a rule for each token of `copies`, which writes
    its one of the target `words`. The last of these are the `offers`. Also the offsets of their
    lists."""
    first = table.first_rule[sides]
    sizes, ones = table.first_rule[sides + 1] - first, np.ones(FIRST_LIST + len(copies), np.int64)
    offsets = offsets_of(np.concatenate([ones[:FIRST_LIST], sizes, ones[FIRST_LIST:]]))
    rules, copied = Rules.empty(int(offsets[-1])), slice(offsets[-1] - len(copies), None)
    rules.kind[:], rules.offer[:] = TABLE, -1
    rules.kind[:FIRST_LIST], rules.kind[copied] = (OPEN, GLUE, CLOSE), COPY
    rules.row[:FIRST_LIST], rules.row[copied] = 0, copies
    rules.targets[:FIRST_LIST], rules.targets[copied] = _GLUE_TARGETS, 0
    rules.targets[copied, 0] = 1 + words
    _list_rules(table.targets, first, offsets[FIRST_LIST:], rules)
    if offers:
        rules.offer[-len(offers.tokens) :] = np.arange(len(offers.tokens))
    return rules, offsets


@kernel
def _list_rules(targets: Array, first: Array, offsets: Array, rules: Rules) -> None:
    for side in range(len(first)):
        shift = first[side] - offsets[side]
        for rule in range(np.uint64(offsets[side]), np.uint64(offsets[side + 1])):
            row = rules.row[rule] = np.uint64(np.int64(rule) + shift)
            for column in range(4):
                rules.targets[rule, column] = targets[row, column]


def rule_gaps(batch: Batch) -> Array:
    """(2, rules) bool: whether each rule has a first child, and a second."""
    gaps = np.empty((2, len(batch.rules.kind)), np.bool_)
    _find_gaps(batch.table.shapes.layout, batch.rules, batch.word_run, gaps)
    return gaps


@kernel
def _find_gaps(layout: Array, rules: Rules, predecessors: Number, gaps: Array) -> None:
    for rule in range(len(rules.kind)):
        kind, count = rules.kind[rule], predecessors
        if kind == TABLE:
            shape = layout[np.uint32(rules.targets[rule, SHAPE])]
            count += np.int64(shape[GAPS] >= 0) + np.int64(shape[GAPS + 2] >= 0)
        elif kind != COPY:
            count = 2 if kind == GLUE else 1 if kind == CLOSE else 0
        gaps[0, rule], gaps[1, rule] = count > 0, count > 1


def rank_rules(offsets: Array, scores: Array, limit: int) -> tuple[Array, Array]:
    """The best `limit` rules of each list (0 for all) in order, and the new offsets."""
    kept = offsets_of(np.minimum(np.diff(offsets), limit or len(scores)))
    order = np.empty(kept[-1], np.int64)
    _rank(offsets, scores, kept, order)
    return order, kept


@kernel
def _rank(offsets: Array, scores: Array, kept: Array, order: Array) -> None:
    """Equal rules keep their order."""
    for side in range(len(offsets) - 1):
        start, best = offsets[side], order[kept[side] : kept[side + 1]]
        own = scores[start : offsets[side + 1]]
        if len(own) == len(best) and len(own) <= _SHORT_LIST:
            _count_ranks(own, start, best)
        else:
            _insert(own, start, best)


@inline
def _count_ranks(scores: Array, start: Number, order: Array) -> None:
    """It compares all pairs, but with no branch."""
    for rule in range(len(scores)):
        order[rule] = start  # only scores that are not numbers leave a place unfilled
    for rule in range(len(scores)):
        place, score = 0, scores[rule]
        for other in range(len(scores)):
            place += (scores[other] > score) | (scores[other] == score) & (other < rule)
        order[np.uint64(place)] = start + rule


@inline
def _insert(scores: Array, start: Number, order: Array) -> None:
    """Insertion sort: tables are stored nearly in order already."""
    for rule in range(len(scores)):
        place = min(rule, len(order))
        while place and scores[np.uint64(order[np.uint64(place - 1)] - start)] < scores[rule]:
            if place < len(order):
                order[np.uint64(place)] = order[np.uint64(place - 1)]
            place -= 1
        if place < len(order):
            order[np.uint64(place)] = start + rule
