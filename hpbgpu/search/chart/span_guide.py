"""A guide for features that read only the source, and so know a candidate's score in advance.

Such a score is a sum of table entries: one for the candidate's cell, and one for each of some
spans between its rule's symbols. Those spans move with the gaps, so a *term* gives each end of
one as an offset from an anchor: the cell's start, or the end of its first or second gap.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from hpbgpu.core.arrays import Array
from hpbgpu.core.jit import Number, inline
from hpbgpu.search.contract import Batch, Feature

if TYPE_CHECKING:
    from hpbgpu.core.transfer import Transfer

# The columns of a term. `SHIFT` holds both offsets, as a difference of cell numbers.
START_ANCHOR, END_ANCHOR, SHIFT, FACTOR = range(4)


class SpanGuide(NamedTuple):
    stride: int  # the batch's; 0 if there is no guide
    own: Array  # (cells,) float32: what every candidate of the cell gets
    spans: Array  # (cells,) float32: what the terms look up
    bounds: Array  # (rules, 2) int32: each rule's rows of `terms`
    terms: Array  # (terms, 4) int32

    @classmethod
    def absent(cls) -> SpanGuide:
        scores = np.zeros(0, np.float32)
        return cls(0, scores, scores, np.zeros((0, 2), np.int32), np.zeros((0, 4), np.int32))


class SpanGuided(Feature):
    """A feature that can give the chart a `SpanGuide`. A system has at most one."""

    def span_guide(self, batch: Batch, weights: Array, transfer: Transfer | None) -> SpanGuide:
        raise NotImplementedError


@inline
def find_anchors(
    stride: Number, cell: Number, first: Number, second: Number
) -> tuple[Number, Number, Number]:
    """`first` and `second` are the gaps' cells, in source order."""
    size, one, two = np.uint32(stride), np.uint32(first), np.uint32(second)
    return (
        np.int64(np.uint32(cell) // size),
        np.int64(one // size + one % size),
        np.int64(two // size + two % size),
    )


@inline
def _pick(anchors: tuple[Number, Number, Number], anchor: Number) -> Number:
    return anchors[0] * (anchor == 0) + anchors[1] * (anchor == 1) + anchors[2] * (anchor == 2)


@inline
def term_cell(stride: Number, anchors: tuple[Number, Number, Number], term: Array) -> Number:
    start, end = _pick(anchors, term[START_ANCHOR]), _pick(anchors, term[END_ANCHOR])
    return np.uint64(start * (stride - 1) + end + term[SHIFT])


@inline
def span_forecast(
    guide: SpanGuide, rule: Number, cell: Number, anchors: tuple[Number, Number, Number]
) -> Number:
    total, bounds = guide.own[np.uint64(cell)], guide.bounds[np.uint64(rule)]
    for number in range(np.uint64(bounds[0]), np.uint64(bounds[1])):
        term = guide.terms[number]
        total += np.float32(term[FACTOR]) * guide.spans[term_cell(guide.stride, anchors, term)]
    return total
