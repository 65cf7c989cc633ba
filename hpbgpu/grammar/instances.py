"""Chiang's (2007) rule instances: a phrase pair, less up to two smaller ones inside it.

An instance is three rows of `Corpus.phrases`: the whole, and its gaps in target order
(-1 where there is none). Everything else about it is read from the corpus when needed.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from hpbgpu.core.arrays import Array, Ragged
from hpbgpu.core.hashing import mix
from hpbgpu.core.jit import inline, kernel
from hpbgpu.grammar.blocks import (
    SOURCE_END,
    SOURCE_START,
    TARGET_END,
    TARGET_START,
    LinkIndex,
    target_links,
)
from hpbgpu.grammar.table import GAPS, LAYOUT, MAX_GAPS, SOURCE_LENGTH, TARGET_LENGTH
from hpbgpu.settings.tables import GrammarSettings
from hpbgpu.text.vocabulary import GAP


class Limits(NamedTuple):
    span: int  # words on either side of the whole
    source_symbols: int
    gaps: int
    gap_words: int  # the fewest source words in a gap

    @classmethod
    def of(cls, settings: GrammarSettings) -> Limits:
        gaps = settings.max_gaps, settings.min_gap_words
        return cls(settings.max_span, settings.max_symbols, *gaps)

    @property
    def longest_run(self) -> int:
        """The most source words in a row."""
        return min(self.source_symbols, self.span)


class PhrasePairs(NamedTuple):
    link_index: LinkIndex
    phrases: Array  # (phrases, 4) blocks, by target start


class Corpus(NamedTuple):
    source: Array  # (source tokens,) word ids
    link_index: LinkIndex
    phrases: Array  # (phrases, 4) blocks, by target start
    runs: Array  # (target tokens + 1, span + 1): the run at a position, by length
    source_weights: Array  # running sums of log lexical weights
    target_weights: Array


class Description(NamedTuple):
    """One row an instance."""

    symbols: Array  # (instances, source symbols) int32, padded with -1
    runs: Array  # (instances, 3) int32
    lexical: Array  # (instances, 2) float32: ln lex(f|e), ln lex(e|f)
    hashes: Array  # (instances, 5) int64
    first_gap: Array  # (instances,) int32: its place in the source, or -1


# The columns of `Description.hashes`. A variant is a rule with one set of links.
SOURCE_HASH, TARGET_HASH, RULE_HASH, SHAPE_HASH, VARIANT_HASH = range(5)


# A phrase pair that may be a gap: its row, its bounds, and what it takes from a rule.
_GAP = np.dtype(
    [
        (name, np.int32)
        for name in ("row", "start", "end", "target_start", "target_end", "symbols", "links")
    ]
)


def find_instances(corpus: Corpus | PhrasePairs, phrases: range, limits: Limits) -> Array:
    """The instances of `phrases`, which must be those of whole sentences: (instances, 3)."""
    room, inner = 48 * len(phrases), np.empty(len(phrases), _GAP)
    pairs = PhrasePairs(corpus.link_index, corpus.phrases)
    while True:
        found = np.empty((room, 3), np.int32)
        count = _find_instances(pairs, phrases.start, phrases.stop, limits, inner, found)
        if count <= room:
            return found[:count]
        room = count


@inline
def _add(found: Array, count: int, whole: int, first: int, second: int) -> int:
    if count < len(found):
        found[count, 0], found[count, 1], found[count, 2] = whole, first, second
    return count + 1


@inline
def _size(corpus: PhrasePairs, phrase: int) -> tuple[int, int]:
    """How many source words and how many links a phrase pair has."""
    block = corpus.phrases[phrase]
    links = target_links(corpus.link_index, block[TARGET_START], block[TARGET_END])
    return block[SOURCE_END] - block[SOURCE_START], links


@inline
def _possible_gaps(
    corpus: PhrasePairs, whole: int, first: int, end: int, limits: Limits, inner: Array
) -> int:
    outer, count, all_links = corpus.phrases[whole], 0, _size(corpus, whole)[1]
    for phrase in range(first, end):
        block = corpus.phrases[phrase]
        if block[TARGET_START] >= outer[TARGET_END]:
            break
        if (
            block[TARGET_END] <= outer[TARGET_END]
            and outer[SOURCE_START] <= block[SOURCE_START]
            and block[SOURCE_END] <= outer[SOURCE_END]
        ):
            gap, (words, links) = inner[count], _size(corpus, phrase)
            gap.row, gap.symbols, gap.links = phrase, words - 1, links
            gap.start, gap.end = block[SOURCE_START], block[SOURCE_END]
            gap.target_start, gap.target_end = block[TARGET_START], block[TARGET_END]
            count += words >= limits.gap_words and links < all_links  # a linked word must remain
    return count


@kernel
def _find_instances(
    corpus: PhrasePairs, first: int, end: int, limits: Limits, inner: Array, found: Array
) -> int:
    phrases, count, same_start = corpus.phrases, 0, first
    for whole in range(first, end):
        if phrases[whole, TARGET_START] != phrases[same_start, TARGET_START]:
            same_start = whole
        words, links = _size(corpus, whole)
        excess = words - limits.source_symbols
        if excess <= 0:
            count = _add(found, count, whole, -1, -1)
        gaps = _possible_gaps(corpus, whole, same_start, end, limits, inner) if limits.gaps else 0
        for choice in range(gaps):
            left = inner[np.uint64(choice)]
            if left.symbols >= excess:
                count = _add(found, count, whole, left.row, -1)
            later = gaps if limits.gaps > 1 else 0  # the first that starts after it in the target
            while later > choice and inner[np.uint64(later - 1)].target_start >= left.target_end:
                later -= 1
            for right in inner[later : gaps if limits.gaps > 1 else 0]:
                apart = (left.end < right.start) | (right.end < left.start)
                short = left.symbols + right.symbols >= excess
                if apart & short & (left.links + right.links < links):
                    count = _add(found, count, whole, left.row, right.row)
    return count


def describe(corpus: Corpus, instances: Array, limits: Limits) -> Description:
    count = len(instances)
    description = Description(
        np.full((count, limits.source_symbols), -1, np.int32),
        np.zeros((count, 3), np.int32),
        np.empty((count, 2), np.float32),
        np.empty((count, 5), np.int64),
        np.empty(count, np.int32),
    )
    _describe(corpus, instances, description, np.empty(_shape_room(limits), np.int32))
    return description


def shape_rows(corpus: Corpus, instances: Array, limits: Limits) -> Ragged:
    """Each instance's layout and links, as `Shapes.from_rows` takes them."""
    parts = []
    for some in np.array_split(instances, len(instances) // 50_000 + 1):
        values = np.empty(len(some) * _shape_room(limits), np.int32)
        offsets = np.zeros(len(some) + 1, np.int64)
        _write_shapes(corpus, np.ascontiguousarray(some), values, offsets)
        parts.append(Ragged(values[: offsets[-1]].copy(), offsets))
    return Ragged.concatenate(parts)


def _shape_room(limits: Limits) -> int:
    return LAYOUT + 2 * limits.span * limits.source_symbols


@kernel
def _write_shapes(corpus: Corpus, instances: Array, values: Array, offsets: Array) -> None:
    for row in range(len(instances)):
        offsets[row + 1] = offsets[row] + _write_shape(
            corpus, instances[row], values[offsets[row] :]
        )


@inline
def rule_position(phrases: Array, instance: Array, start: int, token: int) -> Any:
    """Where a token stands in the rule, on the side whose start column is `start`."""
    position = token - phrases[instance[0], start]
    for gap in range(1, 1 + MAX_GAPS):
        if instance[gap] >= 0 and phrases[instance[gap], start + 1] <= token:
            position -= phrases[instance[gap], start + 1] - phrases[instance[gap], start] - 1
    return position


@inline
def _write_shape(corpus: Corpus, instance: Array, row: Array) -> int:
    phrases, index = corpus.phrases, corpus.link_index
    whole = phrases[instance[0]]
    row[SOURCE_LENGTH] = rule_position(phrases, instance, SOURCE_START, whole[SOURCE_END])
    for column in range(GAPS, LAYOUT):
        row[column] = -1
    size, gaps, position, token = LAYOUT, 0, 0, whole[TARGET_START] + 0
    while token < whole[TARGET_END]:
        gap = instance[1 + gaps] if gaps < MAX_GAPS else -1
        if gap >= 0 and token == phrases[gap, TARGET_START]:
            source = rule_position(phrases, instance, SOURCE_START, phrases[gap, SOURCE_START])
            row[GAPS + 2 * gaps], row[GAPS + 2 * gaps + 1] = source, position
            row[size], row[size + 1] = source, position
            size, gaps, token = size + 2, gaps + 1, phrases[gap, TARGET_END] + 0
        else:
            for link in range(index.target_links[token], index.target_links[token + 1]):
                row[size] = rule_position(phrases, instance, SOURCE_START, index.sources[link])
                row[size + 1] = position
                size += 2
            token += 1
        position += 1
    row[TARGET_LENGTH] = position
    return size


@inline
def _write_source(corpus: Corpus, instance: Array, symbols: Array) -> Any:
    """Write the instance's source symbols, and return their hash."""
    phrases, hashed = corpus.phrases, 1
    position, token = 0, phrases[instance[0], SOURCE_START] + 0
    while token < phrases[instance[0], SOURCE_END]:
        symbol, after = corpus.source[token] + 0, token + 1
        for gap in range(1, 1 + MAX_GAPS):
            if instance[gap] >= 0 and phrases[instance[gap], SOURCE_START] == token:
                symbol, after = GAP, phrases[instance[gap], SOURCE_END] + 0
        symbols[position], hashed = symbol, mix(hashed, symbol)
        position, token = position + 1, after
    return hashed


@inline
def _write_target(corpus: Corpus, instance: Array, word_runs: Array) -> Any:
    """Write the instance's runs of target words, and return their hash.

    As in Moses, the hash ignores which gap is which.
    """
    phrases, hashed = corpus.phrases, 1
    start = phrases[instance[0], TARGET_START]
    for word_run in range(1 + MAX_GAPS):
        gap = instance[1 + word_run] if word_run < MAX_GAPS else -1
        end = phrases[gap, TARGET_START] if gap >= 0 else phrases[instance[0], TARGET_END]
        word_runs[word_run] = corpus.runs[start, end - start]
        hashed = mix(hashed, word_runs[word_run])
        if gap < 0:
            break
        start = phrases[gap, TARGET_END]
    return hashed


@inline
def _lexical_weight(phrases: Array, instance: Array, start: int, sums: Array) -> float:
    weight = 0.0
    for part in range(1 + MAX_GAPS):
        if instance[part] >= 0:
            inside = sums[phrases[instance[part], start + 1]] - sums[phrases[instance[part], start]]
            weight += -inside if part else inside
    return weight


@inline
def hash_pairs(hashed: Any, values: Array) -> Any:
    """Fold in an even number of small values, as a shape's row holds."""
    for cell in range(0, len(values), 2):
        hashed = mix(hashed, (values[cell] << 16) + values[cell + 1])
    return hashed


@kernel
def _describe(corpus: Corpus, instances: Array, out: Description, shape: Array) -> None:
    for row in range(len(instances)):
        instance, hashes = instances[row], out.hashes[row]
        hashes[SOURCE_HASH] = _write_source(corpus, instance, out.symbols[row])
        hashes[TARGET_HASH] = _write_target(corpus, instance, out.runs[row])
        out.lexical[row, 0] = _lexical_weight(
            corpus.phrases, instance, SOURCE_START, corpus.source_weights
        )
        out.lexical[row, 1] = _lexical_weight(
            corpus.phrases, instance, TARGET_START, corpus.target_weights
        )
        hashed = hashes[SHAPE_HASH] = hash_pairs(1, shape[: _write_shape(corpus, instance, shape)])
        out.first_gap[row] = shape[GAPS]
        hashes[RULE_HASH] = mix(mix(hashes[SOURCE_HASH], shape[GAPS]), hashes[TARGET_HASH])
        hashes[VARIANT_HASH] = mix(hashes[RULE_HASH], hashed)
