"""What a rule does to the order of its source words, as terms of a `SpanGuide`.

Let T(p, q) sum a table's entries over all word pairs between a rule's symbol boundaries p and q,
each word with itself included. The pairs from symbol a to a later symbol b then sum to
T(a, b + 1) - T(a, b) - T(a + 1, b + 1) + T(a + 1, b), and most such terms of a rule cancel.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hpbgpu.core.arrays import Array, offsets_of
from hpbgpu.core.hashing import group
from hpbgpu.grammar.table import SHAPE, SOURCE_LENGTH, Shapes
from hpbgpu.search.contract import TABLE, Batch

_NO_LINK = 2**30


class RuleTerms(NamedTuple):
    bounds: Array  # as in `SpanGuide`
    terms: Array


def rule_terms(shapes: Shapes, batch: Batch) -> RuleTerms:
    """They count each pair of words that a rule swaps, and each word that it leaves unlinked."""
    rules = np.flatnonzero(batch.rules.kind == TABLE)
    number, first = group(batch.rules.targets[rules, SHAPE].astype(np.int64))
    used = batch.rules.targets[rules[first], SHAPE]
    own = Shapes(shapes.layout.take(used, axis=0), shapes.links.take(used))

    counted = np.pad(_counted(own), ((0, 0), (1, 1), (1, 1))).astype(np.int8)
    factors = np.triu(-np.diff(np.diff(counted, axis=1), axis=2), 1)
    shape, start, end = np.nonzero(factors)
    (start_anchor, start_offset), (end_anchor, end_offset) = (
        _anchored(own.gaps()[shape, :, 0], boundary) for boundary in (start, end)
    )
    shift = start_offset * (batch.stride - 1) + end_offset
    terms = np.stack([start_anchor, end_anchor, shift, factors[shape, start, end]], 1)

    offsets = offsets_of(np.bincount(shape, minlength=len(used)))
    bounds = np.zeros((len(batch.rules.kind), 2), np.int32)
    bounds[rules, 0], bounds[rules, 1] = offsets[number], offsets[number + 1]
    return RuleTerms(bounds, terms.astype(np.int32))


def _counted(shapes: Shapes) -> Array:
    """(shapes, symbols, symbols): a later symbol is translated first; or, on the diagonal, a
    word has no link. A symbol stands where its first link does."""
    lengths = shapes.layout[:, SOURCE_LENGTH]
    symbols = np.arange(lengths.max(initial=1))
    place = np.full((len(lengths), len(symbols)), _NO_LINK, np.int32)
    sources, targets = shapes.links.values.T
    np.minimum.at(place.reshape(-1), shapes.links.owners() * len(symbols) + sources, targets)
    linked = place != _NO_LINK
    counted = np.triu(linked[:, :, None] & (place[:, :, None] > place[:, None, :]))
    counted[:, symbols, symbols] = ~linked & (symbols < lengths[:, None])
    return counted


def _anchored(gaps: Array, boundary: Array) -> tuple[Array, Array]:
    """Each boundary's anchor, the last before it, and the number of words between the two."""
    passed = (gaps >= 0) & (gaps < boundary[:, None])
    return passed.sum(1), boundary - ((gaps + 1) * passed).max(1)
