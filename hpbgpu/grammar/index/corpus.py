"""The aligned corpus as extraction reads it: its tokens, and the phrase pairs at each."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hpbgpu.core.arrays import Array, check_array, require
from hpbgpu.core.jit import Number, inline
from hpbgpu.grammar.suffix_array import SuffixArray

COST_UNITS = 1024  # a cost is -ln p times this, in 16 bits
MOST_COST = 2**16 - 1
SOURCE_TOKEN = np.dtype(
    [
        ("first_phrase", np.uint32),
        ("anchor", np.int32),  # the last target start among the phrase pairs that start here
        ("cost", np.uint16),  # of its lexical weight
        ("linked", np.bool_),
    ]
)
TARGET_TOKEN = np.dtype(
    [
        ("word", np.int32),
        ("first_link", np.int32),  # a source token
        ("links", np.uint32),  # bit b is a link to `first_link + b`
        ("cost", np.uint16),
    ]
)

# A phrase pair and a rule's layout are packed in fields of five bits, as a span has at most 30
# words. Both start with the source's length, how far the target starts before the anchor, and the
# target's length. A phrase pair then has the number of its rule instances. A layout has two gaps
# in target order, each with four bounds within the pair. A missing gap is empty, at the pair's end.
FIELD_BITS = 5
SOURCE_WORDS, BACK, TARGET_WORDS, FIRST_GAP = range(4)
SOURCE_FROM, SOURCE_TO, TARGET_FROM, TARGET_TO, GAP_FIELDS = range(5)
PAIR_BITS = FIELD_BITS * FIRST_GAP
MOST_SIBLINGS = 2 ** (32 - PAIR_BITS) - 1
MARGIN = 2**FIELD_BITS  # empty tokens around the target text, so that no field reaches outside


class IndexedBitext(NamedTuple):
    array: SuffixArray  # of the source text, with marks
    source: Array  # (source tokens + 1,) of `SOURCE_TOKEN`
    target: Array  # of `TARGET_TOKEN`
    phrases: Array  # (phrase pairs,) uint32, by source start and then length

    def check(self, words: tuple[int, int], longest: int) -> None:
        self.array.check(words[0], longest)
        check_array("source tokens", self.source, SOURCE_TOKEN, (len(self.array.text) + 1,))
        check_array("target tokens", self.target, TARGET_TOKEN, (None,))
        check_array("phrase pairs", self.phrases, np.uint32, (None,))
        check_array("target words", self.target["word"], np.int32, (None,), (0, words[1]))
        anchors = MARGIN, len(self.target) - MARGIN + 1
        check_array("anchors", self.source["anchor"], np.int32, (None,), anchors)
        first = self.source["first_phrase"]
        require(np.all(first[1:] >= first[:-1]), "phrase pairs are out of order")
        require(first[-1] == len(self.phrases), "phrase pairs are cut off")


@inline
def field(packed: Number, number: Number) -> Number:
    return np.int64(packed) >> FIELD_BITS * number & MARGIN - 1


@inline
def gap_field(layout: Number, gap: Number, bound: Number) -> Number:
    return field(layout, FIRST_GAP + GAP_FIELDS * gap + bound)


@inline
def gap_count(layout: Number) -> Number:
    first = gap_field(layout, 0, TARGET_FROM) < gap_field(layout, 0, TARGET_TO)
    second = gap_field(layout, 1, TARGET_FROM) < gap_field(layout, 1, TARGET_TO)
    return np.int64(first) + np.int64(first and second)


@inline
def target_start(corpus: IndexedBitext, token: Number, packed: Number) -> Number:
    return corpus.source[np.uint64(token)].anchor - field(packed, BACK)


@inline
def target_run(layout: Number, run: Number) -> tuple[Number, Number]:
    """The bounds of the words before, between or after the gaps, from the target's start."""
    start = gap_field(layout, run - 1, TARGET_TO) if run else 0
    end = gap_field(layout, run, TARGET_FROM) if run < 2 else field(layout, TARGET_WORDS)
    return start, end


@inline
def rule_links(token: Number, start: Number, layout: Number) -> Number:
    """A target token's links as bits, by position in the source side of a rule from `start`."""
    links = np.int64(token.links) << (token.first_link - start & MARGIN - 1)
    later = np.int64(gap_field(layout, 1, SOURCE_FROM) > gap_field(layout, 0, SOURCE_FROM))
    for gap in (later, 1 - later):
        begin, end = gap_field(layout, gap, SOURCE_FROM), gap_field(layout, gap, SOURCE_TO)
        links = links & (1 << begin) - 1 | links >> end << begin + 1
    return links
