"""A batch's rules as the chart walks them, with the guide's forecasts."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hpbgpu.core.arrays import Array
from hpbgpu.core.jit import Number, inline, kernel
from hpbgpu.grammar.table import GAPS, SHAPE, RuleTable
from hpbgpu.search.chart.span_guide import SpanGuide, find_anchors, span_forecast
from hpbgpu.search.contract import TABLE, Guide, Rules


class RuleLists(NamedTuple):
    """One list for each source side, best rule first."""

    offsets: Array  # (lists + 1,)
    scores: Array  # (rules,) float64: weighted rule values
    swapped: Array  # (rules,) bool: the gaps change places
    classes: Array  # (rules, 2) uint8: the guide's class of each gap, in source order
    guide: Array  # (cells, classes + 1) float32; the last column is the row's maximum
    spans: SpanGuide
    # Both are empty unless some tokens must keep their order.
    bans: Array = np.zeros(0, np.uint8)  # (rules,), as in `search/keeping.py`
    holds: Array = np.zeros(0, np.uint8)  # (cells,): 1 if the cell has such a token

    @property
    def guided(self) -> bool:
        """Whether a rule's estimate depends on where it is used."""
        return bool(len(self.classes) or self.spans.stride or len(self.holds))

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
    """The guides' forecast for a rule of a cube, or -inf if the rule is banned there."""
    cell, first, second, anchors = where
    case = np.int64(lists.holds[first] + 2 * lists.holds[second]) if len(lists.holds) else 0
    if case and lists.bans[np.uint64(rule)] >> case & 1:
        return np.float32(-np.inf)
    total = np.float32(0)
    if len(lists.classes):
        classes = lists.classes[np.uint64(rule)]
        total = lists.guide[first, classes[0]] + lists.guide[second, classes[1]]
    if lists.spans.stride:
        total += span_forecast(lists.spans, rule, cell, anchors)
    return total


@inline
def best_forecast(lists: RuleLists, first: Number, second: Number) -> Number:
    """An upper bound on the forecast of any rule whose gaps have these two cells."""
    if lists.spans.stride:
        return np.float32(np.inf)
    if len(lists.classes) == 0:
        return np.float32(0)
    last = lists.guide.shape[1] - 1
    return lists.guide[np.uint64(first), last] + lists.guide[np.uint64(second), last]


@kernel
def _find_swapped(layout: Array, rules: Rules, swapped: Array) -> None:
    for rule in range(len(swapped)):
        swapped[rule] = False
        if rules.kind[rule] == TABLE:
            shape = layout[np.uint32(rules.targets[rule, SHAPE])]
            swapped[rule] = (shape[GAPS + 2] >= 0) & (shape[GAPS + 2] < shape[GAPS])
