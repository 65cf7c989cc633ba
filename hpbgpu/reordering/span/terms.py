"""What a rule does to the order of its source words, as terms of a `SpanGuide`.

Let T(p, q) sum a table's entries over all word pairs between a rule's symbol boundaries p and q,
each word with itself included. The pairs from symbol a to a later symbol b then sum to
T(a, b + 1) - T(a, b) - T(a + 1, b + 1) + T(a + 1, b), and most such terms of a rule cancel.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hpbgpu.core.arrays import Array
from hpbgpu.core.jit import Number, inline, kernel
from hpbgpu.grammar.table import GAPS, SHAPE, SOURCE_LENGTH, Shapes
from hpbgpu.search.chart.span_guide import END_ANCHOR, FACTOR, SHIFT, START_ANCHOR
from hpbgpu.search.contract import Batch

_NO_LINK = 2**30


class RuleTerms(NamedTuple):
    bounds: Array  # as in `SpanGuide`
    terms: Array


def rule_terms(shapes: Shapes, batch: Batch) -> RuleTerms:
    """They count each pair of words that a rule swaps, and each word that it leaves unlinked."""
    number, first = batch.shape_groups()
    used = batch.rules.targets[first[1:], SHAPE]
    lengths = shapes.layout[used, SOURCE_LENGTH].astype(np.int64)
    terms = np.empty((int((lengths * (lengths + 1) // 2).sum()) + 1, 4), np.int32)
    bounds, side = np.zeros((len(first), 2), np.int32), int(lengths.max(initial=0)) + 2
    scratch = np.empty(side, np.int32), np.empty((side, side), np.int32)
    _list_terms(shapes, used, batch.stride, *scratch, bounds[1:], terms)
    return RuleTerms(bounds.take(number, axis=0), terms[: bounds[-1, 1]])


@kernel
def _list_terms(
    shapes: Shapes,
    used: Array,
    stride: int,
    places: Array,
    counted: Array,
    bounds: Array,
    terms: Array,
) -> None:
    count = 0
    for number in range(len(used)):
        layout, bounds[number, 0] = shapes.layout[used[number]], count
        _count(shapes, used[number], places, counted)
        for start in range(layout[SOURCE_LENGTH]):
            start_anchor, start_offset = _anchored(layout, start)
            for end in range(start + 1, layout[SOURCE_LENGTH] + 1):
                factor = counted[start + 1, end] - counted[start + 1, end + 1]
                factor += counted[start, end + 1] - counted[start, end]
                term, (end_anchor, end_offset) = terms[count], _anchored(layout, end)
                term[START_ANCHOR], term[END_ANCHOR] = start_anchor, end_anchor
                term[SHIFT], term[FACTOR] = start_offset * (stride - 1) + end_offset, factor
                count += factor != 0
        bounds[number, 1] = count


@inline
def _count(shapes: Shapes, shape: Number, places: Array, counted: Array) -> None:
    """`counted[1 + a, 1 + b]`: the later symbol `b` is translated first; or, on the diagonal, a
    word has no link. A symbol stands where its first link does. The border is zeros."""
    length, (links, offsets) = shapes.layout[shape, SOURCE_LENGTH], shapes.links
    places[:length] = _NO_LINK
    for link in links[offsets[shape] : offsets[shape + 1]]:
        places[link[0]] = min(places[link[0]], link[1])
    counted[: length + 2, : length + 2] = 0
    for one in range(length):
        counted[1 + one, 1 + one] = places[one] == _NO_LINK
        for other in range(one + 1, length):
            counted[1 + one, 1 + other] = (places[one] != _NO_LINK) & (places[one] > places[other])


@inline
def _anchored(layout: Array, boundary: Number) -> tuple[Number, Number]:
    """A boundary's anchor, the last before it, and the number of words between the two."""
    one, two = layout[GAPS], layout[GAPS + 2]
    past_one, past_two = (
        np.int64((one >= 0) & (one < boundary)),
        np.int64((two >= 0) & (two < boundary)),
    )
    return past_one + past_two, boundary - max((one + 1) * past_one, (two + 1) * past_two)
