"""From an aligned corpus to a scored, pruned rule table.

Sentences are read in chunks. Their instances are dealt into shards by source side, so that
each shard is counted, scored and pruned alone. Rules are told apart by 64-bit hashes.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from hpbgpu.align.links import Bitext
from hpbgpu.core.arrays import Array, offsets_of, ranges
from hpbgpu.core.hashing import group
from hpbgpu.core.memory import release_freed_memory
from hpbgpu.core.trie import Trie, build_trie, index_substrings
from hpbgpu.core.workers import Workers
from hpbgpu.grammar.blocks import LinkIndex, find_blocks
from hpbgpu.grammar.instances import (
    RULE_HASH,
    SHAPE_HASH,
    SOURCE_HASH,
    TARGET_HASH,
    VARIANT_HASH,
    Corpus,
    Limits,
    describe,
    find_instances,
    shape_rows,
)
from hpbgpu.grammar.lexicon import lexical_sums
from hpbgpu.grammar.settings import GrammarSettings
from hpbgpu.grammar.table import SHAPE, RuleTable, Shapes, child_offsets

CHUNK_WORDS = 5_000
SHARD_PHRASES = 20_000
# Pruning ranks a source side's rules by this mix of p(f|e), lex(f|e), p(e|f) and lex(e|f).
PRUNING_WEIGHTS = np.array([0.3, 0.1, 0.5, 0.1], np.float32)
_DISCOUNTED = 9  # Good-Turing leaves higher counts alone


@dataclass(frozen=True)
class Extraction:
    """A corpus ready to give rule instances, a chunk of phrases at a time."""

    corpus: Corpus
    limits: Limits
    chunks: list[range]
    runs: Trie

    @classmethod
    def of(cls, bitext: Bitext, target_words: int, settings: GrammarSettings) -> Extraction:
        span, index = settings.max_span, LinkIndex.of(bitext)
        blocks = [
            find_blocks(index, pairs, (span, span), settings.loose) for pairs in _chunks(bitext)
        ]
        runs, run_at = index_substrings(bitext.target, span, target_words)
        corpus = Corpus(
            bitext.source.values, index, np.concatenate(blocks), run_at, *lexical_sums(bitext)
        )
        limits = Limits(span, settings.max_symbols, settings.max_gaps, settings.min_gap_words)
        bounds = offsets_of(list(map(len, blocks))).tolist()
        return cls(corpus, limits, [range(*bound) for bound in pairwise(bounds)], runs)

    def instances(self, chunk: range) -> tuple[Array, Array]:
        """A chunk's instances, and how much each counts: a phrase pair's rules share 1."""
        found = find_instances(self.corpus, chunk, self.limits)
        phrase = found[:, 0] - chunk.start
        return found, 1 / np.bincount(phrase)[phrase]


def _chunks(bitext: Bitext) -> Iterator[range]:
    chunk = bitext.source.offsets[:-1] // CHUNK_WORDS
    bounds = [*np.flatnonzero(np.diff(chunk, prepend=-1)).tolist(), bitext.source.rows]
    return (range(*bound) for bound in pairwise(bounds))


class _Counted(NamedTuple):
    """A shard's rules."""

    examples: Array  # (rules, 3): an instance with the rule's most frequent links
    counts: Array
    target_hashes: Array


class _Scored(NamedTuple):
    """A shard's kept rules, sorted by source side."""

    sources: Array  # (source sides, symbols), padded with -1
    sizes: Array  # (source sides,): how many rules each has
    targets: Array  # the shape column counts within the shard
    scores: Array
    counts: Array
    shape_hashes: Array
    shape_examples: Array


def extract_rules(
    bitext: Bitext, words: tuple[int, int], settings: GrammarSettings, workers: Workers
) -> RuleTable:
    """`words` holds the sizes of the source and target vocabularies."""
    extraction = Extraction.of(bitext, words[1], settings)
    shards = len(extraction.corpus.phrases) // SHARD_PHRASES + 1
    shares = np.zeros(len(extraction.corpus.phrases))
    dealt = workers.map(partial(_deal, extraction, shards, shares), extraction.chunks, "extracting")

    def count(shard: int) -> _Counted:
        instances = np.concatenate([chunk.pop(shard) for chunk in dealt])
        return _count(extraction, instances, shares[instances[:, 0]])

    counted = dict(enumerate(workers.map(count, range(shards), "counting")))
    release_freed_memory()
    discounts = np.ones(1)
    if settings.smoothing == "good_turing":
        discounts = good_turing([shard.counts for shard in counted.values()])
    totals = _target_totals(list(counted.values()))

    def score(shard: int) -> _Scored:
        return _score(extraction, counted.pop(shard), totals[shard], discounts, settings)

    return _assemble(extraction, workers.map(score, range(shards), "scoring"), words[0])


def _shard_of(hashes: Array, shards: int) -> Array:
    return (((hashes >> 32) & 0x7FFFFFFF) % shards).astype(np.uint16)


def _deal(extraction: Extraction, shards: int, shares: Array, chunk: range) -> dict[int, Array]:
    found, weights = extraction.instances(chunk)
    shares[found[:, 0]] = weights
    hashes = describe(extraction.corpus, found, extraction.limits).hashes
    shard = _shard_of(hashes[:, SOURCE_HASH], shards)
    bounds = np.cumsum(np.bincount(shard, minlength=shards))[:-1]
    piles = np.split(np.argsort(shard, kind="stable"), bounds)
    return {number: found.take(pile, axis=0) for number, pile in enumerate(piles)}


def _count(extraction: Extraction, instances: Array, weights: Array) -> _Counted:
    hashes = describe(extraction.corpus, instances, extraction.limits).hashes
    variant, example = group(hashes[:, VARIANT_HASH].copy())
    variant_counts = np.bincount(variant, weights)
    rule, first = group(hashes[example, RULE_HASH])
    highest = np.zeros(len(first))
    np.maximum.at(highest, rule, variant_counts)
    winners = np.flatnonzero(variant_counts == highest[rule])
    best = np.full(len(first), len(rule))
    np.minimum.at(best, rule[winners], winners)  # the first seen, among equals
    counts = np.bincount(rule, variant_counts).astype(np.float32)
    return _Counted(
        instances.take(example[best], axis=0), counts, hashes[example[best], TARGET_HASH]
    )


def _target_totals(shards: list[_Counted]) -> list[Array]:
    """For each rule, the count of its target side over all shards."""
    totals = [np.empty(len(shard.counts), np.float32) for shard in shards]
    parts = min(len(shards), 16)  # bounds the memory of the hash table
    part_of = [_shard_of(shard.target_hashes, parts) for shard in shards]
    for part in range(parts):
        picks = [np.flatnonzero(numbers == part) for numbers in part_of]
        chosen = list(zip(shards, picks, strict=True))
        target, _ = group(np.concatenate([shard.target_hashes[pick] for shard, pick in chosen]))
        sums = np.bincount(target, np.concatenate([shard.counts[pick] for shard, pick in chosen]))
        pieces = np.split(sums[target], np.cumsum(list(map(len, picks)))[:-1])
        for total, pick, piece in zip(totals, picks, pieces, strict=True):
            total[pick] = piece
    return totals


def _whole_counts(counts: Array) -> Array:
    """Fractional counts rounded up, forgiving rounding error."""
    return np.ceil(counts - 2e-5).astype(np.int64)


def good_turing(counts: list[Array]) -> Array:
    """The share of its count that a rule keeps, by whole count; the last holds for all higher."""
    top = _DISCOUNTED + 1
    seen = 0.1 + np.sum(
        [np.bincount(np.minimum(_whole_counts(some), top), minlength=top + 1) for some in counts], 0
    )
    count = np.arange(1, _DISCOUNTED)
    kept = np.minimum((count + 1) / count * seen[count + 1] / seen[count], 1)
    return np.maximum.accumulate([0.01, *kept, 1.0])


def _score(
    extraction: Extraction,
    rules: _Counted,
    totals: Array,
    discounts: Array,
    settings: GrammarSettings,
) -> _Scored:
    seen = describe(extraction.corpus, rules.examples, extraction.limits)
    source, first = group(seen.hashes[:, SOURCE_HASH].copy())
    smoothed = rules.counts * discounts[np.minimum(_whole_counts(rules.counts), len(discounts) - 1)]
    scores = np.empty((len(source), 4), np.float32)
    scores[:, 0] = np.log(smoothed / totals)
    scores[:, 2] = np.log(smoothed / np.bincount(source, rules.counts)[source])
    scores[:, 1::2] = seen.lexical

    # Bit patterns of positive floats sort as the floats do, so one key orders both.
    cost = (1 - np.einsum("rs,s->r", scores, PRUNING_WEIGHTS)).view(np.int32)
    order = np.argsort((source.astype(np.int64) << 32) | cost, kind="stable")
    sizes = np.bincount(source)
    starts = offsets_of(sizes)[:-1]
    sizes = np.minimum(sizes, settings.max_rules or len(order))
    kept = order[ranges(starts, sizes)]
    shape_hashes = seen.hashes[kept, SHAPE_HASH]
    shape, example = group(shape_hashes)
    return _Scored(
        seen.symbols.take(first, axis=0),
        sizes.astype(np.int32),
        np.column_stack([seen.runs.take(kept, axis=0), shape]),
        scores.take(kept, axis=0),
        rules.counts[kept],
        shape_hashes[example],
        rules.examples.take(kept[example], axis=0),
    )


def _assemble(extraction: Extraction, shards: list[_Scored], source_words: int) -> RuleTable:
    shape, example = group(np.concatenate([shard.shape_hashes for shard in shards]))
    examples = np.concatenate([shard.shape_examples for shard in shards])[example]
    shapes = Shapes.from_rows(shape_rows(extraction.corpus, examples, extraction.limits))

    release_freed_memory()
    symbols = np.concatenate([shard.sources for shard in shards])
    starts, lengths = np.arange(len(symbols)) * symbols.shape[1], np.sum(symbols >= 0, axis=1)
    sources, nodes = build_trie(symbols.reshape(-1), starts, lengths, source_words)
    del symbols, starts, lengths
    release_freed_memory()
    sizes = np.zeros(sources.size, np.int32)
    sizes[nodes] = np.concatenate([shard.sizes for shard in shards])
    first_rule = offsets_of(sizes)

    rules = int(first_rule[-1])
    targets, scores = np.empty((rules, 4), np.int32), np.empty((rules, 4), np.float32)
    counts = np.empty(rules, np.float32)
    while shards:  # free each shard as it is copied
        shard = shards.pop(0)
        own_nodes, nodes = np.split(nodes, [len(shard.sizes)])
        own_shapes, shape = np.split(shape, [len(shard.shape_hashes)])
        shard.targets[:, SHAPE] = own_shapes[shard.targets[:, SHAPE]]
        places = ranges(first_rule[own_nodes], shard.sizes)
        targets[places], scores[places], counts[places] = shard.targets, shard.scores, shard.counts
    return RuleTable(
        sources,
        child_offsets(sources),
        first_rule,
        targets,
        scores,
        counts,
        extraction.runs,
        shapes,
    )
