"""Patterns and where they occur: growing them a word at a time, and finding them in the corpus.

An occurrence is a row of six token positions: the start and the end of each of three runs. A
pattern with fewer runs has empty ones at its end.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hpbgpu.core.arrays import Array, Ragged, with_room
from hpbgpu.core.hashing import mix
from hpbgpu.core.jit import Number, inline, kernel
from hpbgpu.grammar.index.windows import WINDOW, holds
from hpbgpu.grammar.instances import Limits
from hpbgpu.grammar.suffix_array import SuffixArray
from hpbgpu.text.vocabulary import GAP, RESERVED, UNKNOWN

RUNS, BOUNDS, PATTERN_END = 3, 6, 5


class Occurrences(NamedTuple):
    bounds: Array  # (n, BOUNDS) int32
    keys: Array  # (n,) int64: a hash of the pattern's words and gaps
    parents: Array  # (n,) int32: the row that each grew from, or -1

    def take(self, rows: Array) -> Occurrences:
        return Occurrences(*(column.take(rows, axis=0) for column in self))


def single_words(text: Array, tokens: Array) -> Occurrences:
    bounds = np.repeat(tokens.astype(np.int32)[:, None], BOUNDS, axis=1)
    bounds[:, 1:] += 1
    keys = np.empty(len(tokens), np.int64)
    _word_keys(text[tokens], keys)
    return Occurrences(bounds, keys, np.full(len(tokens), -1, np.int32))


def extended(text: Array, shorter: Occurrences, limits: Limits) -> Occurrences:
    """Each occurrence with one more word of its sentence, next to it or after a gap."""
    room = len(shorter.keys) * min(limits.span, 16)
    while True:
        longer = Occurrences(
            np.empty((room, BOUNDS), np.int32), np.empty(room, np.int64), np.empty(room, np.int32)
        )
        count = _extend(text, shorter, limits, longer)
        if count <= room:
            return Occurrences(*(column[:count] for column in longer))
        room = count


@kernel
def _word_keys(words: Array, keys: Array) -> None:
    for row in range(len(words)):
        keys[row] = mix(1, words[row])


@inline
def measure(bounds: Array) -> tuple[Number, Number]:
    """A pattern's gaps, and its words and gaps together."""
    gaps = np.int64(bounds[2] < bounds[3]) + np.int64(bounds[4] < bounds[5])
    return gaps, gaps + bounds[1] - bounds[0] + bounds[3] - bounds[2] + bounds[5] - bounds[4]


@kernel
def _extend(text: Array, shorter: Occurrences, limits: Limits, longer: Occurrences) -> int:
    count = 0
    for row in range(len(shorter.keys)):
        bounds, key = shorter.bounds[row], shorter.keys[row]
        (gaps, symbols), end = measure(bounds), np.int64(bounds[PATTERN_END])
        reach = bounds[0] + limits.span if symbols < limits.source_symbols else end
        if gaps == limits.gaps or symbols + 2 > limits.source_symbols:
            reach = min(reach, end + 1)
        for token in range(end, reach):
            if text[token] < UNKNOWN:
                break
            if text[token] < RESERVED:
                continue
            if count < len(longer.keys):
                run, grown = gaps + (token > end), longer.bounds[count]
                for column in range(BOUNDS):
                    grown[column] = bounds[column] if column <= 2 * run else token + 1
                if token > end:
                    grown[2 * run] = token
                longer.keys[count] = mix(mix(key, GAP) if token > end else key, text[token])
                longer.parents[count] = row
            count += 1
    return count


def tail_keys(text: Array, patterns: Array) -> Array:
    """The keys of these patterns less their first word, and less a gap after it."""
    keys = np.empty(len(patterns), np.int64)
    _tail_keys(text, patterns, keys)
    return keys


@kernel
def _tail_keys(text: Array, patterns: Array, keys: Array) -> None:
    for row in range(len(patterns)):
        pattern, key, begun = patterns[row], 1, False
        for run in range(RUNS):
            for token in range(pattern[2 * run] + (run == 0), pattern[2 * run + 1]):
                after_gap = begun and token == pattern[2 * run]
                key, begun = mix(mix(key, GAP) if after_gap else key, text[token]), True
        keys[row] = key


class Query(NamedTuple):
    """Sentences whose patterns are to be found."""

    text: Array  # word ids, with marks
    # (tokens, longest run + 1, 2): the corpus's suffixes that start with the words from a token
    suffixes: Array

    @classmethod
    def of(cls, text: Array, array: SuffixArray, longest: int) -> Query:
        suffixes = np.zeros((len(text) + 1, longest + 1, 2), np.int64)
        tokens = np.flatnonzero(text >= RESERVED)
        phrases = array.single(text[tokens])
        for length in range(1, longest + 1):
            suffixes[tokens, length, 0], suffixes[tokens, length, 1] = phrases.low, phrases.high
            grow = np.flatnonzero((phrases.occurrences > 0) & (text[tokens + length] >= RESERVED))
            tokens = tokens[grow]
            if length < longest:
                phrases = array.extended(phrases.take(grow), text[tokens + length])
        return cls(text, suffixes)


class Search(NamedTuple):
    array: SuffixArray
    query: Query
    span: int
    common: int  # a pattern whose runs all occur more often than this is stored, if it occurs
    shorter: Ragged  # the occurrences of patterns with one word less


def find(search: Search, patterns: Array, parents: Array) -> Ragged:
    """Where in the corpus these occurrences of the query occur. None may be a stored pattern.

    `parents` is (patterns, 2): the rows of `search.shorter` that lack just the last word, and just
    the first; or -1.
    """
    found = Ragged(np.empty((0, BOUNDS), np.int32), np.zeros(len(patterns) + 1, np.int64))
    done, room = 0, 4 * len(patterns) + 4096
    while True:
        found = found._replace(values=with_room(found.values, found.offsets[done], room))
        done = _find(search, patterns, parents, done, found)
        if done == len(patterns):
            return found._replace(values=found.values[: found.offsets[-1]])
        room = len(found.values) + 1


@inline
def _matches(text: Array, token: Number, query: Array, pattern: Array, run: Number) -> bool:
    """The corpus ends in a mark, which matches no word, so this stays inside it."""
    for place in range(pattern[2 * run], pattern[2 * run + 1]):
        if text[np.uint64(token + place - pattern[2 * run])] != query[np.uint64(place)]:
            return False
    return True


@inline
def _add(found: Array, count: Number, pattern: Array, starts: tuple[Number, ...]) -> Number:
    if count < len(found):
        end = 0
        for run in range(RUNS):
            length = pattern[2 * run + 1] - pattern[2 * run]
            start = starts[run] if length else end
            found[count, 2 * run], found[count, 2 * run + 1] = start, start + length
            end = start + length
    return count + 1


@inline
def _around(
    search: Search, pattern: Array, anchor: Number, token: Number, found: Array, count: Number
) -> Number:
    """Add the occurrences in which run `anchor` starts at `token`."""
    text, query = search.array.text, search.query.text
    one, two, three = pattern[1] - pattern[0], pattern[3] - pattern[2], pattern[5] - pattern[4]
    if two == 0:
        return _add(found, count, pattern, (token, token, token))
    for first in range(token - (anchor > 0), token - search.span if anchor else token - 1, -1):
        if first < 0 or text[np.uint64(first)] < RESERVED:
            break
        if not _matches(text, first, query, pattern, 0):
            continue
        for second in range(first + one, first + search.span - two + 1):
            if text[np.uint64(second)] < RESERVED:
                break
            if second == first + one or (anchor == 1 and second != token):
                continue
            if not _matches(text, second, query, pattern, 1):
                continue
            if three == 0:
                count = _add(found, count, pattern, (first, second, second))
                continue
            for third in range(second + two, first + search.span - three + 1):
                if text[np.uint64(third)] < RESERVED:
                    break
                allowed = third > second + two and (anchor < 2 or third == token)
                if allowed and _matches(text, third, query, pattern, 2):
                    count = _add(found, count, pattern, (first, second, third))
    return count


@inline
def _after(search: Search, pattern: Array, shorter: Array, found: Array, count: Number) -> Number:
    """Add the occurrences that are `shorter` and one more word."""
    text, end = search.array.text, np.int64(shorter[PATTERN_END])
    word, gaps = search.query.text[pattern[PATTERN_END] - 1], measure(pattern)[0]
    after_gap = gaps > measure(shorter)[0]
    for token in range(end, min(shorter[0] + search.span, len(text) if after_gap else end + 1)):
        if text[np.uint64(token)] < RESERVED:
            break
        if text[np.uint64(token)] == word and (token > end) == after_gap:
            second = token if after_gap and gaps == 1 else np.int64(shorter[2])
            third = token if after_gap else np.int64(shorter[4])
            count = _add(found, count, pattern, (np.int64(shorter[0]), second, third))
    return count


@inline
def _before(search: Search, pattern: Array, shorter: Array, found: Array, count: Number) -> Number:
    """Add the occurrences that are one word and then `shorter`."""
    text, start = search.array.text, np.int64(shorter[0])
    word, gap = search.query.text[pattern[0]], pattern[1] - pattern[0] == 1
    second, third = np.int64(shorter[0 if gap else 2]), np.int64(shorter[2 if gap else 4])
    earliest = max(shorter[PATTERN_END] - search.span, 0 if gap else start - 1)
    for token in range(start - 1, earliest - 1, -1):
        if text[np.uint64(token)] < RESERVED:
            break
        if text[np.uint64(token)] == word and (token + 1 < start) == gap:
            count = _add(found, count, pattern, (token, second, third))
    return count


@inline
def _scan(search: Search, pattern: Array, anchor: Number, found: Array, count: Number) -> Number:
    """Add the occurrences, by reading all those of run `anchor`."""
    text, query, runs = search.array.text, search.query.text, measure(pattern)[0] + 1
    # Most lack the other runs' first words in the words around.
    others = (anchor + 1) % runs, (anchor + 2) % runs
    words = query[pattern[2 * others[0]]], query[pattern[2 * others[1]]]
    shifts = -WINDOW * (others[0] < anchor), -WINDOW * (others[1] < anchor)
    bounds = _suffixes(search, pattern, anchor)
    for token in search.array.suffixes[bounds[0] : bounds[1]]:
        if (
            search.span > WINDOW
            or not WINDOW <= token < len(text) - WINDOW
            or holds(text, token + shifts[0], words[0]) & holds(text, token + shifts[1], words[1])
        ):
            count = _around(search, pattern, anchor, np.int64(token), found, count)
    return count


@inline
def _suffixes(search: Search, pattern: Array, run: Number) -> tuple[Number, Number]:
    bounds = search.query.suffixes[pattern[2 * run], pattern[2 * run + 1] - pattern[2 * run]]
    return bounds[0], bounds[1]


@kernel
def _find(search: Search, patterns: Array, parents: Array, first: int, found: Ragged) -> int:
    """Reads the shortest list: of a parent, or of one run. Returns how many patterns fitted."""
    shorter, offsets = search.shorter
    for row in range(first, len(patterns)):
        pattern, count = patterns[row], found.offsets[row]
        anchor, parent, fewest = -1, -1, search.common + 1
        for run in range(measure(pattern)[0] + 1):
            bounds = _suffixes(search, pattern, run)
            if bounds[1] - bounds[0] < fewest:
                anchor, fewest = run, bounds[1] - bounds[0]
        for known in parents[row]:
            if known >= 0 and offsets[known + 1] - offsets[known] < fewest:
                parent, fewest = known, offsets[known + 1] - offsets[known]
        if parent >= 0:
            for occurrence in shorter[offsets[parent] : offsets[parent + 1]]:
                if parent == parents[row, 0]:
                    count = _after(search, pattern, occurrence, found.values, count)
                else:
                    count = _before(search, pattern, occurrence, found.values, count)
        elif anchor >= 0:
            count = _scan(search, pattern, anchor, found.values, count)
        if count > len(found.values):
            return row
        found.offsets[row + 1] = count
    return len(patterns)


def frequent_lengths(text: Array, longest: int, least: int) -> Array:
    """For each token, the most words from it on that occur at least `least` times together.

    Hashes collide, so a few lengths are too high. None is too low.
    """
    lengths, counts = np.zeros(len(text) + 1, np.uint8), np.empty(4 * len(text) + 1, np.uint16)
    for length in range(1, longest + 1):
        counts[:] = 0
        _count_phrases(text, length, min(least, 2**16 - 1), counts, lengths)
    return lengths


@kernel
def _count_phrases(text: Array, length: int, least: int, counts: Array, lengths: Array) -> None:
    for counted in (False, True):
        for token in range(len(text) - length + 1):
            if min(lengths[token], lengths[token + 1]) == length - 1:
                key = 1
                for word in text[token : token + length]:
                    key = mix(key, word)
                slot = np.uint64(key >> 1 & 2**62 - 1) % np.uint64(len(counts))
                if counted:
                    lengths[token] += counts[slot] >= least
                else:
                    counts[slot] += counts[slot] < least
