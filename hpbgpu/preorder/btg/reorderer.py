"""A learnt grammar as a step before the search."""

from __future__ import annotations

import os
import numpy as np

from hpbgpu.core.arrays import Array, Ragged, check_array, ranges
from hpbgpu.core.jit import kernel
from hpbgpu.core.parts import Part
from hpbgpu.parser.trees import Trees
from hpbgpu.preorder.btg.chart import (
    COLUMNS,
    SWAP,
    Chart,
    best_tree,
    empty_table,
    expectations,
    fold_swaps,
)
from hpbgpu.preorder.btg.features import Features, Scorer, Templates, score_spans
from hpbgpu.preorder.btg.words import StoredWords, Words
from hpbgpu.preorder.link_order import places_in
from hpbgpu.preorder.reorderer import Reorderer, Segments
from hpbgpu.text.limits import MOST_SEGMENT_TOKENS


class BtgReorderer(Reorderer):
    needs_trees = needs_tags = False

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
        longest, order = int(np.diff(parts).max(initial=0)), places_in(parts)
        shifts = places_in(text.offsets) - order
        features, chart = Features.up_to(longest, self._scorer.templates), Chart.up_to(longest)
        tables = empty_table(longest), empty_table(longest)
        _order(self._scorer, Ragged(text.values, parts), features, chart, tables, order, float(os.environ.get("MBR", 0)))
        return Ragged(order + shifts, text.offsets)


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
def _order(
    scorer: Scorer,
    text: Ragged,
    features: Features,
    chart: Chart,
    tables: tuple[Array, Array],
    order: Array,
    mbr: float,
) -> None:
    scores, gains = tables
    for sentence in range(len(text.offsets) - 1):
        first, words = text.offsets[sentence], text.offsets[sentence + 1] - text.offsets[sentence]
        score_spans(scorer, text.values[first : first + words], features, scores)
        fold_swaps(scores, words, chart)
        if mbr > 0:
            expectations(scores, words, chart, gains)
            for start in range(words):
                for end in range(start + 1, words + 1):
                    for column in range(SWAP):
                        scores[start, end, column] = gains[start, end, column] * (mbr - 1)
                    scores[start, end, SWAP] = 2 * gains[start, end, SWAP] - 1
            fold_swaps(scores, words, chart)
        best_tree(scores, words, chart, order[first : first + words])
