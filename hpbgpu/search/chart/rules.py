"""The rules that a batch can use: gathered from the table, scored and ranked."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hpbgpu.core.arrays import Array, offsets_of, ranges
from hpbgpu.core.jit import Number, inline, kernel
from hpbgpu.grammar.table import GAPS, SHAPE, RuleTable
from hpbgpu.search.chart.span_guide import SpanGuide, find_anchors, span_forecast
from hpbgpu.search.contract import CLOSE, COPY, GLUE, OPEN, TABLE, Guide, Rules
from hpbgpu.text.vocabulary import BEGIN, END

# The first three rule lists are the glue grammar's.
OPEN_LIST, GLUE_LIST, CLOSE_LIST, FIRST_LIST = range(4)
_GLUE_TARGETS = np.array([[1 + BEGIN, 0, 0, 0], [0, 0, 0, 0], [0, 1 + END, 0, 0]], np.int32)


class RuleLists(NamedTuple):
    """One list for each source side, best rule first."""

    offsets: Array  # (lists + 1,)
    scores: Array  # (rules,) float64: weighted rule values
    swapped: Array  # (rules,) bool: the gaps change places
    classes: Array  # (rules, 2) uint8: the guide's class of each gap, in source order
    guide: Array  # (cells, classes + 1) float32; the last column is the row's maximum
    spans: SpanGuide

    @classmethod
    def of(
        cls,
        table: RuleTable,
        rules: Rules,
        offsets: Array,
        scores: Array,
        guide: Guide | None,
        spans: SpanGuide,
    ) -> RuleLists:
        swapped = np.empty(len(scores), np.bool_)
        _find_swapped(table.shapes.layout, rules, swapped)
        if guide is None:
            nothing = np.zeros((0, 2), np.uint8), np.zeros((0, 1), np.float32)
            return cls(offsets, scores, swapped, *nothing, spans)
        classes = np.where(swapped[:, None], guide.classes[:, ::-1], guide.classes)
        forecasts = np.empty((len(guide.scores), guide.scores.shape[1] + 1), np.float32)
        forecasts[:, :-1], forecasts[:, -1] = guide.scores, np.maximum.reduce(list(guide.scores.T))
        return cls(offsets, scores, swapped, np.ascontiguousarray(classes), forecasts, spans)


@inline
def locate(lists: RuleLists, cell: Number, first: Number, second: Number) -> tuple[Number, ...]:
    """Where a cube is, for `forecast`: its cell, its gaps' cells, and its anchors."""
    anchors = 0, 0, 0
    if lists.spans.stride:
        anchors = find_anchors(lists.spans.stride, cell, first, second)
    return np.uint64(cell), np.uint64(first), np.uint64(second), anchors


@inline
def forecast(lists: RuleLists, rule: Number, where: tuple[Number, ...]) -> Number:
    """The guides' forecast for a rule of a cube."""
    cell, first, second, anchors = where
    total = np.float32(0)
    if len(lists.classes):
        classes = lists.classes[np.uint64(rule)]
        total = lists.guide[first, classes[0]] + lists.guide[second, classes[1]]
    if lists.spans.stride:
        total += span_forecast(lists.spans, rule, cell, anchors)
    return total


@inline
def best_forecast(lists: RuleLists, first: Number, second: Number) -> Number:
    """No rule's forecast is higher."""
    if lists.spans.stride:
        return np.float32(np.inf)
    if len(lists.classes) == 0:
        return np.float32(0)
    last = lists.guide.shape[1] - 1
    return lists.guide[np.uint64(first), last] + lists.guide[np.uint64(second), last]


def gather_rules(
    table: RuleTable, sides: Array, copies: Array, words: Array
) -> tuple[Rules, Array]:
    """The glue rules, the rules of `sides`, and a rule for each token of `copies`, which writes
    its one of the target `words`. Also the offsets of their lists."""
    sizes = table.first_rule[sides + 1] - table.first_rule[sides]
    rows = ranges(table.first_rule[sides], sizes)
    copy_targets = np.zeros((len(copies), 4), np.int32)
    copy_targets[:, 0] = 1 + words
    rules = Rules(
        np.repeat(
            np.array([OPEN, GLUE, CLOSE, TABLE, COPY], np.int8), [1, 1, 1, len(rows), len(copies)]
        ),
        np.concatenate([np.zeros(FIRST_LIST, np.int64), rows, copies]),
        np.concatenate([_GLUE_TARGETS, table.targets.take(rows, axis=0), copy_targets]),
    )
    ones = np.ones(FIRST_LIST + len(copies), np.int64)
    return rules, offsets_of(np.concatenate([ones[:FIRST_LIST], sizes, ones[FIRST_LIST:]]))


def rank_rules(offsets: Array, scores: Array, limit: int) -> tuple[Array, Array]:
    """The best `limit` rules of each list (0 for all) in order, and the new offsets."""
    kept = offsets_of(np.minimum(np.diff(offsets), limit or len(scores)))
    order = np.empty(kept[-1], np.int64)
    _rank(offsets, scores, kept, order)
    return order, kept


@kernel
def _rank(offsets: Array, scores: Array, kept: Array, order: Array) -> None:
    """Insertion sort: tables are stored nearly in order already."""
    for side in range(len(offsets) - 1):
        first, end = kept[side], kept[side + 1]
        for rule in range(offsets[side], offsets[side + 1]):
            place = min(first + rule - offsets[side], end)
            while place > first and scores[order[place - 1]] < scores[rule]:
                if place < end:
                    order[place] = order[place - 1]
                place -= 1
            if place < end:
                order[place] = rule


@kernel
def _find_swapped(layout: Array, rules: Rules, swapped: Array) -> None:
    for rule in range(len(swapped)):
        swapped[rule] = False
        if rules.kind[rule] == TABLE:
            shape = layout[rules.targets[rule, SHAPE]]
            swapped[rule] = 0 <= shape[GAPS + 2] < shape[GAPS]
