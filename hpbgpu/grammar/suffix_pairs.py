"""Phrase pairs counted and scored on demand (Callison-Burch, Bannard and Schroeder, 2005).

With no sampling, counts and scores are those that `extract.py` gives rules with no gaps.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from hpbgpu.align.links import Bitext
from hpbgpu.core.arrays import Array, Ragged, check_array, offsets_of, ranges, require
from hpbgpu.core.hashing import group
from hpbgpu.core.schema import number
from hpbgpu.grammar.blocks import LinkIndex
from hpbgpu.grammar.lexicon import lexical_sums
from hpbgpu.grammar.smoothing import PRUNING_WEIGHTS, count_histogram, discounts_of
from hpbgpu.grammar.suffix_array import Phrases, SuffixArray
from hpbgpu.grammar.suffix_blocks import (
    OTHER_END,
    OTHER_HASH,
    OTHER_START,
    PAIR_HASH,
    PHRASE,
    START,
    VARIANT_HASH,
    Reading,
)

# A pair: where it stands with its most frequent links, its target words, and the table's columns.
PAIR = np.dtype(
    [("source", "i4"), ("target", "i4"), ("length", "i4"), ("count", "f4"), ("scores", "f4", 4)]
)
CHUNK_SAMPLES = 200_000  # read at a time, which bounds the memory
SMOOTHING_TOKENS = 200_000  # Good-Turing reads about as many phrases as so much text has

# A target phrase gets this share of the samples, as each source phrase has many of them.
_TARGET_SHARE = 0.25


@dataclass
class PairSettings:
    longest: int = number(7, 1, 30)
    loose: bool = True
    samples: int = number(0, 0)
    max_rules: int = number(0, 0)


class Side(NamedTuple):
    array: SuffixArray
    links: Array  # (tokens + 1,) int32: how many links end before each token
    linked: Array  # (links,) int32: each one's token on the other side, rising within a token
    weights: Array  # (tokens + 1,) running sums of log lexical weights

    def check(self, words: int, longest: int, other: Side) -> None:
        self.array.check(words, longest)
        tokens = len(self.array.text)
        check_array("linked tokens", self.linked, np.int32, (None,), (0, len(other.array.text)))
        check_array("links", self.links, np.int32, (tokens + 1,), (0, len(self.linked) + 1))
        check_array("lexical weights", self.weights, np.float64, (tokens + 1,))
        each = np.diff(self.links)
        whole = each.sum() == len(self.linked) and each[0] > 0 and each[-1] > 0
        require(whole and each.min() >= 0, "links are out of order")


class IndexedCorpus(NamedTuple):
    source: Side
    target: Side

    @classmethod
    def of(cls, bitext: Bitext, words: tuple[int, int], longest: int) -> IndexedCorpus:
        marked = bitext.with_marks()
        ends, weights = marked.link_tokens(), lexical_sums(marked)

        def side(which: int) -> Side:
            text = marked[which].values
            links = offsets_of(np.bincount(ends[which], minlength=len(text)))
            linked = ends[1 - which][np.argsort(ends[which], kind="stable")]
            array = SuffixArray.of(text, words[which], longest)
            return Side(array, links.astype(np.int32), linked.astype(np.int32), weights[which])

        return cls(side(0), side(1))

    def check(self, words: tuple[int, int], longest: int) -> None:
        self.source.check(words[0], longest, self.target)
        self.target.check(words[1], longest, self.source)
        tokens = np.repeat(np.arange(len(self.target.array.text)), np.diff(self.target.links))
        order = np.argsort(self.target.linked, kind="stable")
        sources = np.repeat(np.arange(len(self.source.array.text)), np.diff(self.source.links))
        same = np.array_equal(self.target.linked[order], sources)
        require(same and np.array_equal(tokens[order], self.source.linked), "links do not agree")

    def reading(self, side: int, settings: PairSettings) -> Reading:
        this, other, no_offsets = self[side], self[1 - side], np.zeros(0, np.int64)
        links = LinkIndex(no_offsets, no_offsets, other.links, this.links, this.linked)
        limits = settings.longest, settings.loose, settings.samples
        return Reading(this.array, other.array.text, links, *limits)


def _chunks(reading: Reading, phrases: Phrases) -> Iterator[Phrases]:
    chunk = offsets_of(reading.sizes(phrases))[:-1] // CHUNK_SAMPLES
    bounds = [0, *(np.flatnonzero(np.diff(chunk)) + 1).tolist(), len(chunk)]
    return (phrases.take(slice(*bound)) for bound in pairwise(bounds))


def estimate_discounts(corpus: IndexedCorpus, longest: int, loose: bool) -> Array:
    """Good-Turing discounts, from all pairs of an even sample of the source phrases.

    In a small corpus, the sample is all of them.
    """
    reading = corpus.reading(0, PairSettings(longest, loose))
    phrases = reading.array.every_phrase(longest, len(reading.array.text) // SMOOTHING_TOKENS + 1)
    hashes = (reading.blocks(chunk)[1] for chunk in _chunks(reading, phrases))
    counts = (np.bincount(group(some[PAIR_HASH])[0]) for some in hashes)
    return discounts_of(np.sum(list(map(count_histogram, counts)), 0))


class PairScorer:
    """Counts and scores the pairs of source phrases, whatever else is in their batch."""

    def __init__(self, corpus: IndexedCorpus, settings: PairSettings, discounts: Array) -> None:
        self.corpus, self.settings, self._discounts = corpus, settings, discounts
        fewer = replace(settings, samples=math.ceil(settings.samples * _TARGET_SHARE))
        self._forward, self._backward = corpus.reading(0, settings), corpus.reading(1, fewer)

    def pairs(self, phrases: Phrases) -> Ragged:
        """Each source phrase's best pairs, best first, as `PAIR` records."""
        return Ragged.concatenate(list(map(self._scored, _chunks(self._forward, phrases))))

    def _scored(self, phrases: Phrases) -> Ragged:
        examples, target_hashes, seen = _distinct_pairs(*self._forward.blocks(phrases))
        phrase, sources = examples[:, PHRASE], phrases.take(examples[:, PHRASE])
        starts, ends = examples[:, START], examples[:, START] + sources.length
        target_starts, target_ends = examples[:, OTHER_START], examples[:, OTHER_END]
        targets, target_totals = self._targets(examples, target_hashes)
        scales = self._forward.scales(sources)
        counts, source_totals = seen * scales, np.bincount(phrase, seen)[phrase] * scales

        # A rare translation that turns up in a frequent phrase's samples would be scaled up to
        # many times its count. So a pair is counted on the side that is sampled more densely.
        again = np.flatnonzero(self._backward.scales(targets) < scales)
        rarer, partners = targets.take(again), np.column_stack([starts, ends])[again]
        found = self._backward.count_blocks(rarer, partners) * self._backward.scales(rarer)
        counts[again] = np.maximum(found, seen[again])

        pairs = np.empty(len(counts), PAIR)
        pairs["source"], pairs["target"], pairs["length"] = starts, target_starts, targets.length
        pairs["count"], scores = counts, pairs["scores"]
        whole = np.minimum(np.rint(counts).astype(np.int64), len(self._discounts) - 1)
        smoothed = counts * self._discounts[whole]
        source_sums, target_sums = self.corpus.source.weights, self.corpus.target.weights
        scores[:, 0] = np.log(smoothed / np.maximum(target_totals, counts))
        scores[:, 1] = source_sums[ends] - source_sums[starts]
        scores[:, 2] = np.log(smoothed / np.maximum(source_totals, counts))
        scores[:, 3] = target_sums[target_ends] - target_sums[target_starts]

        order = np.lexsort((-(scores * PRUNING_WEIGHTS).sum(1), phrase))
        sizes = np.bincount(phrase, minlength=len(phrases.low))
        kept = np.minimum(sizes, self.settings.max_rules or len(order))
        return Ragged.from_lengths(pairs[order[ranges(offsets_of(sizes)[:-1], kept)]], kept)

    def _targets(self, examples: Array, hashes: Array) -> tuple[Phrases, Array]:
        """Each pair's target phrase, and how many blocks that phrase has in the corpus."""
        target, first = group(hashes)
        array, starts = self._backward.array, examples[first, OTHER_START]
        lengths = examples[first, OTHER_END] - starts
        found = array.find(Ragged.from_lengths(array.text[ranges(starts, lengths)], lengths))
        totals = self._backward.count_blocks(found) * self._backward.scales(found)
        return found.take(target), totals[target]


def _distinct_pairs(blocks: Array, hashes: Array) -> tuple[Array, Array, Array]:
    """For each pair: a block with its most frequent links, its target's hash, and its count.

    Among equally frequent links, those win that come first in the corpus.
    """
    variant, first = group(hashes[VARIANT_HASH])
    seen, earliest = np.bincount(variant), blocks[first, OTHER_START]
    np.minimum.at(earliest, variant, blocks[:, OTHER_START])
    pair, _ = group(hashes[PAIR_HASH, first])
    order = np.lexsort((earliest, -seen, pair))
    best = first[order[offsets_of(np.bincount(pair))[:-1]]]
    return blocks[best], hashes[OTHER_HASH, best], np.bincount(pair, seen)
