"""A learnt grammar as a step before the search."""

from __future__ import annotations

from itertools import pairwise

import numpy as np

from hpbgpu.core.arrays import Array, Ragged, check_array, ranges
from hpbgpu.core.jit import kernel
from hpbgpu.core.parts import Part
from hpbgpu.parser.trees import Trees
from hpbgpu.preorder.btg.chart import (
    COLUMNS,
    Chart,
    empty_table,
    fold_swaps,
    inverted_nodes,
    safest_tree,
)
from hpbgpu.preorder.btg.features import Features, Scorer, Templates, score_spans
from hpbgpu.preorder.btg.words import StoredWords, Words
from hpbgpu.preorder.link_order import places_in
from hpbgpu.preorder.reorderer import Reorderer, Segments
from hpbgpu.search.protocols import Segment
from hpbgpu.text.limits import MOST_SEGMENT_TOKENS


class BtgReorderer(Reorderer):
    needs_trees = needs_parser = False

    def __init__(self, part: Part) -> None:
        self.words, weights = Words(part.record("words", StoredWords)), part.arrays["weights"]
        check_array("weights", weights, np.float16, (None, COLUMNS))
        self._scorer = Scorer(part.record("templates", Templates), weights.astype(np.float32))
        self._scorer.check()

    def orders(self, segments: Segments, trees: Trees | None = None) -> Ragged:
        tokens = self.words.attributes([token for each in segments for token in each.tokens])
        return self.orders_of(Ragged.from_lengths(tokens, list(map(len, segments))))

    def orders_of(self, text: Ragged) -> Ragged:
        """`orders` from the tokens' attributes. Time is cubic, so a long line goes in parts."""
        parts = cut(text.offsets, MOST_SEGMENT_TOKENS)
        shifts = places_in(text.offsets) - places_in(parts)
        return Ragged(self._parsed(Ragged(text.values, parts))[0] + shifts, text.offsets)

    def swaps(self, segment: Segment) -> list[tuple[int, int, int]]:
        tokens, swaps = self.words.attributes(segment.tokens), []
        for start, end in pairwise(cut(np.array([0, len(tokens)]), MOST_SEGMENT_TOKENS).tolist()):
            chart = self._parsed(Ragged.from_lengths(tokens[start:end], [end - start]))[1]
            nodes = inverted_nodes(chart, end - start)
            swaps += [(start + left, start + split, start + right) for left, split, right in nodes]
        return swaps

    def _parsed(self, text: Ragged) -> tuple[Array, Chart]:
        """The sentences' orders laid end to end, and the last one's chart."""
        longest, order = int(text.lengths.max(initial=0)), np.empty(len(text.values), np.int32)
        features, chart = Features.up_to(longest, self._scorer.templates), Chart.up_to(longest)
        tables = empty_table(longest), empty_table(longest)
        _parse(self._scorer, text, features, chart, tables, order)
        return order, chart


def btg_part(words: StoredWords, scorer: Scorer) -> Part:
    weights = scorer.weights.astype(np.float16)
    return Part.of({"kind": "btg"}, words=words, templates=scorer.templates, weights=weights)


def cut(offsets: Array, longest: int) -> Array:
    """The offsets of the sentences' even parts of at most `longest` words. None is empty."""
    lengths = np.diff(offsets)
    counts = -(-lengths // longest)
    sentence = np.repeat(np.arange(len(lengths)), counts)
    numbers = ranges(np.zeros_like(counts), counts)
    starts = offsets[sentence] + numbers * lengths[sentence] // counts[sentence]
    return np.append(starts, offsets[-1])


@kernel
def _parse(
    scorer: Scorer,
    text: Ragged,
    features: Features,
    chart: Chart,
    tables: tuple[Array, Array],
    order: Array,
) -> None:
    scores, gains = tables
    for sentence in range(len(text.offsets) - 1):
        first, words = text.offsets[sentence], text.offsets[sentence + 1] - text.offsets[sentence]
        score_spans(scorer, text.values[first : first + words], features, scores)
        fold_swaps(scores, words, chart)
        safest_tree(scores, words, chart, gains, order[first : first + words])
