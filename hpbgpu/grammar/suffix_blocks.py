"""The consistent blocks around a phrase's occurrences, read from either side of a corpus.

The marks at a sentence's ends are linked to each other, so no block reaches past them.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hpbgpu.core.arrays import Array
from hpbgpu.core.hashing import MULTIPLIER, mix
from hpbgpu.core.jit import Number, inline, kernel
from hpbgpu.grammar.blocks import LinkIndex, source_links, target_links, widen
from hpbgpu.grammar.suffix_array import Phrases, SuffixArray, sample, sample_size

# The columns of listed blocks: the phrase's row, where it occurs, and the other side's span.
PHRASE, START, OTHER_START, OTHER_END = range(4)
# The rows of their hashes: the other side's words; both sides'; and both with the links.
OTHER_HASH, PAIR_HASH, VARIANT_HASH = range(3)


class Reading(NamedTuple):
    """A corpus seen from one side, which `links` takes for its target."""

    array: SuffixArray
    other: Array  # the other side's text
    links: LinkIndex
    longest: int  # words on either side of a block
    loose: bool
    samples: int  # of each phrase's occurrences; 0 for all

    def sizes(self, phrases: Phrases) -> Array:
        return np.minimum(phrases.occurrences, self.samples or len(self.array.text))

    def scales(self, phrases: Phrases) -> Array:
        """How many occurrences each sample stands for."""
        return phrases.occurrences / self.sizes(phrases)

    def blocks(self, phrases: Phrases) -> tuple[Array, Array]:
        """The samples' blocks, (blocks, 4) by phrase, and their hashes, (3, blocks)."""
        room = 4 * int(self.sizes(phrases).sum())
        while True:
            found, hashes = np.empty((room, 4), np.int32), np.empty((3, room), np.int64)
            count = _list_blocks(self, phrases, found, hashes)
            if count <= room:
                return found[:count], hashes[:, :count]
            room = count

    def count_blocks(self, phrases: Phrases, partners: Array | None = None) -> Array:
        """How many blocks each phrase's samples have. With `partners`, (phrases, 2) spans of the
        other text, only those count whose other side has the partner's words."""
        counts = np.zeros(len(phrases.low), np.int64)
        spans = np.zeros((len(counts), 2)) if partners is None else partners
        _count_blocks(self, phrases, np.ascontiguousarray(spans, np.int64), counts)
        return counts


@inline
def _other_spans(reading: Reading, start: Number, end: Number) -> tuple[int, int, int, int]:
    """The earliest and latest start, and the earliest and latest end, of the spans that make a
    block with this one. If there is none, the starts are an empty range."""
    links, low, high = reading.links, len(reading.other), -1
    for token in range(start, end):
        low, high = widen(links, token, low, high)
    if high < 0 or high - low > reading.longest:
        return 1, 0, 0, 0
    if source_links(links, low, high) != target_links(links, start, end):
        return 1, 0, 0, 0
    if not reading.loose:
        tight = target_links(links, start, start + 1) > 0 and target_links(links, end - 1, end) > 0
        return (low, low, high, high) if tight else (1, 0, 0, 0)
    lowest, highest = low, high
    while high - lowest < reading.longest and source_links(links, lowest - 1, lowest) == 0:
        lowest -= 1
    while highest - low < reading.longest and source_links(links, highest, highest + 1) == 0:
        highest += 1
    return lowest, low, high, highest


@inline
def _hash_links(links: LinkIndex, start: Number, end: Number, low: Number) -> Number:
    hashed = MULTIPLIER
    for token in range(start, end):
        for link in range(links.target_links[token], links.target_links[token + 1]):
            hashed = mix(hashed, ((token - start) << 16) + links.sources[link] - low)
    return hashed


@kernel
def _list_blocks(reading: Reading, phrases: Phrases, found: Array, hashes: Array) -> int:
    count = 0
    for row in range(len(phrases.low)):
        size = sample_size(phrases, row, reading.samples)
        for number in range(size):
            start = sample(reading.array, phrases, row, number, size)
            lowest, low, high, highest = _other_spans(reading, start, start + phrases.length[row])
            linked = _hash_links(reading.links, start, start + phrases.length[row], low)
            for first in range(lowest, low + 1):
                words = MULTIPLIER
                for end in range(first + 1, min(highest, first + reading.longest) + 1):
                    words = mix(words, reading.other[end - 1])
                    if end >= high and count < len(found):
                        found[count, PHRASE], found[count, START] = row, start
                        found[count, OTHER_START], found[count, OTHER_END] = first, end
                        pair = mix(words, -1 - row)
                        hashes[OTHER_HASH, count], hashes[PAIR_HASH, count] = words, pair
                        hashes[VARIANT_HASH, count] = mix(mix(pair, low - first), linked)
                    count += end >= high
    return count


@inline
def _same_words(text: Array, first: Number, second: Number, length: Number) -> bool:
    place = 0
    while place < length and text[first + place] == text[second + place]:
        place += 1
    return place == length


@kernel
def _count_blocks(reading: Reading, phrases: Phrases, partners: Array, counts: Array) -> None:
    for row in range(len(counts)):
        size = sample_size(phrases, row, reading.samples)
        partner, length = partners[row, 0], partners[row, 1] - partners[row, 0]
        for number in range(size):
            start = sample(reading.array, phrases, row, number, size)
            lowest, low, high, highest = _other_spans(reading, start, start + phrases.length[row])
            for first in range(lowest, low + 1):
                if length == 0:
                    counts[row] += min(highest, first + reading.longest) - high + 1
                elif high <= first + length <= highest:
                    counts[row] += _same_words(reading.other, first, partner, length)
