"""A suffix array (Manber and Myers, 1993): where any phrase occurs in a text."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from hpbgpu.core.arrays import Array, Ragged, check_array, offsets_of, require
from hpbgpu.core.jit import Number, inline, kernel
from hpbgpu.core.streaming.workspace import IN_MEMORY, Column, Workspace
from hpbgpu.core.trie import pack
from hpbgpu.text.vocabulary import BEGIN, END, RESERVED

_SUFFIX_BYTES = 80  # of working memory, while it is sorted


class Phrases(NamedTuple):
    """A phrase of `length` words occurs at `suffixes[low:high]`. All are int64."""

    low: Array
    high: Array
    length: Array

    @classmethod
    def concatenate(cls, parts: list[Phrases]) -> Phrases:
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    @property
    def occurrences(self) -> Array:
        return self.high - self.low

    def take(self, rows: Array | slice) -> Phrases:
        return Phrases(*(np.ascontiguousarray(column[rows]) for column in self))


class SuffixArray(NamedTuple):
    """Suffixes are sorted by their first words, as many as the longest phrase has."""

    text: Array  # (tokens,) int32: each sentence between BEGIN and END
    suffixes: Array  # (tokens,) int32
    starts: Array  # (words + 1,) int64: the first suffix that begins with each word

    @classmethod
    def of(
        cls, text: Array, words: int, longest: int, workspace: Workspace = IN_MEMORY
    ) -> SuffixArray:
        """Sort the suffixes of a few first words at a time, by one more word in each round."""
        counts, suffixes = np.bincount(text, minlength=words), Column(workspace, np.int32)
        for some in workspace.groups(counts, _SUFFIX_BYTES):
            workspace.relieve()
            order = np.flatnonzero((text >= some.start) & (text < some.stop))
            rank = np.zeros(len(order), np.int64)
            for place in range(longest):
                next_words = text.take(order + place, mode="clip") + 1
                keys = pack(rank, next_words * (order + place < len(text)))
                again = np.argsort(keys, kind="stable")
                order, rank = order[again], np.cumsum(np.diff(keys[again], prepend=-1) != 0)
            suffixes.append(order)
        return cls(text, suffixes.finish(), offsets_of(counts))

    def check(self, words: int, longest: int) -> None:
        tokens = len(self.text)
        check_array("indexed text", self.text, np.int32, (tokens,), (0, words))
        check_array("suffixes", self.suffixes, np.int32, (tokens,), (0, tokens))
        check_array("suffix starts", self.starts, np.int64, (words + 1,))
        require(tokens > 0 and self.text[0] == BEGIN and self.text[-1] == END, "a text is cut off")
        starts = offsets_of(np.bincount(self.text, minlength=words))
        require(np.array_equal(self.starts, starts), "suffix starts do not fit their text")
        require(np.bincount(self.suffixes).max() == 1, "a suffix is listed twice")
        alike = np.ones(tokens - 1, np.bool_)
        for column in self._columns(longest):
            require(np.all(column[1:][alike] >= column[:-1][alike]), "suffixes are out of order")
            alike &= column[1:] == column[:-1]

    def _columns(self, longest: int) -> Iterator[Array]:
        """Each suffix's first word, then each one's second, …; -1 past the text."""
        padded = np.append(self.text, np.full(longest, -1, np.int32))
        return (padded[place:][self.suffixes] for place in range(longest))

    def every_phrase(self, longest: int, stride: int = 1) -> Phrases:
        """The distinct phrases of the text; with a `stride`, one in so many."""
        new, inside = np.zeros(len(self.text), np.bool_), np.ones(len(self.text), np.bool_)
        parts = []
        for length, column in enumerate(self._columns(longest), 1):
            new |= np.diff(column, prepend=-2) != 0
            inside &= column >= RESERVED
            bounds = np.append(np.flatnonzero(new), len(new))
            chosen = np.flatnonzero(inside[bounds[:-1]])[stride // 2 :: stride]
            parts.append(Phrases(bounds[chosen], bounds[chosen + 1], np.full(len(chosen), length)))
        return Phrases.concatenate(parts)

    def single(self, words: Array) -> Phrases:
        return Phrases(self.starts[words], self.starts[words + 1], np.ones(len(words), np.int64))

    def extended(self, phrases: Phrases, words: Array) -> Phrases:
        """Each phrase with one more word. None may hold END already."""
        longer = Phrases(phrases.low.copy(), phrases.high.copy(), phrases.length + 1)
        _narrow(self, longer, words)
        return longer

    def find(self, spelled: Ragged) -> Phrases:
        """Look up phrases of one word or more. Those that the text lacks have no occurrences."""
        firsts, lengths = spelled.offsets[:-1], spelled.lengths
        found = self.single(spelled.values[firsts])
        for place in range(1, int(lengths.max(initial=0))):
            rows = np.flatnonzero(lengths > place)
            longer = self.extended(found.take(rows), spelled.values[firsts[rows] + place])
            found.low[rows], found.high[rows], found.length[rows] = longer
        return found


@inline
def sample_size(phrases: Phrases, row: Number, samples: Number) -> Number:
    """How many of a phrase's occurrences are read; `samples` is 0 for all."""
    occurrences = phrases.high[row] - phrases.low[row]
    return min(occurrences, samples) if samples else occurrences


@inline
def sample(array: SuffixArray, phrases: Phrases, row: Number, number: Number, size: Number) -> int:
    """The middle of one of `size` equal shares of the occurrences, as a place in the text.

    Occurrences are sorted by what follows them, so the samples spread over all contexts.
    """
    step = (2 * number + 1) * (phrases.high[row] - phrases.low[row]) // (2 * size)
    return array.suffixes[phrases.low[row] + step] + 0


@inline
def _first_from(array: SuffixArray, low: Number, high: Number, place: Number, word: Number) -> int:
    """The first of these suffixes whose word at `place` is `word` or later."""
    while low < high:
        middle = (low + high) >> 1
        if array.text[array.suffixes[middle] + place] < word:
            low = middle + 1
        else:
            high = middle
    return low


@kernel
def _narrow(array: SuffixArray, phrases: Phrases, words: Array) -> None:
    for row in range(len(words)):
        place, high = phrases.length[row] - 1, phrases.high[row]
        low = phrases.low[row] = _first_from(array, phrases.low[row], high, place, words[row] + 0)
        phrases.high[row] = _first_from(array, low, high, place, words[row] + 1)
