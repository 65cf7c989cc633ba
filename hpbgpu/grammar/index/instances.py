"""The rule instances at one occurrence of a pattern: `grammar/instances.py`, read the other way."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hpbgpu.core.arrays import Array
from hpbgpu.core.hashing import MULTIPLIER, scaled
from hpbgpu.core.jit import Number, inline, kernel
from hpbgpu.grammar.index.corpus import (
    FIELD_BITS,
    GAP_FIELDS,
    PAIR_BITS,
    SOURCE_WORDS,
    TARGET_WORDS,
    IndexedBitext,
    field,
    target_run,
    target_start,
)
from hpbgpu.grammar.index.patterns import PATTERN_END, RUNS, measure
from hpbgpu.grammar.instances import Limits

# A pattern has up to four source sides. Their number has a bit for a gap at each edge.
LEADING, TRAILING, SIDES = 1, 2, 4
_SWAPPED = 4
KIND = 7  # the bits of a sighting's place that hold its side, and whether its gaps swap
WHOLE = 2**32  # a count of 1. Sums of integers don't depend on their order.
# The instances that write the same target tokens. They differ only in how far their gaps reach.
SIGHTING = np.dtype(
    [
        ("place", np.int64),  # the kind, and then those tokens
        ("start", np.int64),  # in the source text
        ("layout", np.int64),  # of one instance
        ("count", np.int64),
        ("source_cost", np.int64),
        # The rest is for `rules.py`.
        ("target_cost", np.int64),
        ("target", np.int64),  # a hash of the target side
        ("key", np.int64),  # what sightings are being merged by
        ("total", np.int64),  # the rule's count, over all its links
    ]
)


class Sightings(NamedTuple):
    rows: Array  # of `SIGHTING`
    memo: Array  # by a hash of its place: the row that a sighting may be in


@inline
def _cell(corpus: IndexedBitext, start: Number, end: Number) -> tuple[Number, ...]:
    """A source span as a gap: its bounds, and the range of its phrase pairs."""
    first = np.int64(corpus.source[np.uint64(start)].first_phrase)
    stop = np.int64(corpus.source[np.uint64(start + 1)].first_phrase)
    while first < stop and field(corpus.phrases[np.uint64(first)], SOURCE_WORDS) < end - start:
        first += 1
    last = first
    while last < stop and field(corpus.phrases[np.uint64(last)], SOURCE_WORDS) == end - start:
        last += 1
    return np.int64(start), np.int64(end), first, last


@inline
def _usable(gap: tuple[Number, ...], limits: Limits) -> bool:
    return gap[2] < gap[3] and gap[1] - gap[0] >= limits.gap_words


@inline
def _filled(
    corpus: IndexedBitext, gap: tuple[Number, ...], row: Number, start: Number, whole: Number
) -> tuple[Number, Number, Number]:
    """The gap with one of its phrase pairs: its target bounds within `whole`, and its fields."""
    words = field(whole, SOURCE_WORDS)
    source, begin, length = words | words << FIELD_BITS, field(whole, TARGET_WORDS), 0
    if gap[1]:
        phrase, source = corpus.phrases[np.uint64(row)], gap[0] - start
        source |= gap[1] - start << FIELD_BITS
        begin = target_start(corpus, gap[0], phrase) - target_start(corpus, start, whole)
        length = field(phrase, TARGET_WORDS)
    return begin, begin + length, source | (begin | begin + length << FIELD_BITS) << 2 * FIELD_BITS


@inline
def _add_instances(
    corpus: IndexedBitext,
    start: Number,
    whole: Number,
    side: Number,
    gaps: tuple[tuple[Number, ...], ...],
    found: Sightings,
    rows: tuple[Number, Number],
) -> Number:
    """`gaps` are in source order. `rows` are those of `found` that this occurrence has so far."""
    (first_row, count), length = rows, field(whole, TARGET_WORDS)
    share, origin = WHOLE // max(whole >> PAIR_BITS, 1), target_start(corpus, start, whole)
    for one in range(gaps[0][2], gaps[0][3]):
        left = _filled(corpus, gaps[0], one, start, whole)
        if left[0] < 0 or left[1] > length:
            continue
        for two in range(gaps[1][2], gaps[1][3]):
            right = _filled(corpus, gaps[1], two, start, whole)
            swapped = right[0] < left[1]
            if right[0] < 0 or right[1] > length or (swapped and left[0] < right[1]):
                continue
            first, second = (right[2], left[2]) if swapped else (left[2], right[2])
            layout = (first | second << GAP_FIELDS * FIELD_BITS) << PAIR_BITS
            layout |= whole & (1 << PAIR_BITS) - 1
            place = 0
            for run in range(RUNS):  # six bits tell an occurrence's target tokens apart
                begin, end = target_run(layout, run)
                place = place << 11 | (begin < end) * ((origin + begin & 63) << 5 | end - begin)
            place = place << 3 | side + _SWAPPED * swapped
            slot = np.uint64(scaled(place * MULTIPLIER, len(found.memo)))
            row = found.memo[slot]
            if first_row <= row < min(count, len(found.rows)) and found.rows[row].place == place:
                found.rows[row].count += share
                continue
            if count < len(found.rows):
                new: Number = found.rows[count]
                found.memo[slot] = count
                new.place, new.start, new.layout, new.count = place, start, layout, share
            count += 1
    return count


@inline
def _sight(
    corpus: IndexedBitext, limits: Limits, bounds: Array, found: Sightings, count: Number
) -> Number:
    (inner, symbols), first_row = measure(bounds), count
    begin, end, nothing = np.int64(bounds[0]), np.int64(bounds[PATTERN_END]), (0, 0, 0, 1)
    one = _cell(corpus, bounds[1], bounds[2]) if inner > 0 else nothing
    two = _cell(corpus, bounds[3], bounds[4]) if inner > 1 else nothing
    if (inner > 0 and not _usable(one, limits)) or (inner > 1 and not _usable(two, limits)):
        return count
    cost, linked = 0, False
    for run in range(RUNS):
        for token in corpus.source[bounds[2 * run] : bounds[2 * run + 1]]:
            cost, linked = cost + token.cost, linked | token.linked
    if not linked:
        return count
    edges = min(limits.gaps - inner, limits.source_symbols - symbols)
    earliest: Number = max(end - limits.span, 0) if edges else begin
    for start in range(begin, earliest - 1, -1):
        leads = np.int64(start < begin)
        leading = _cell(corpus, start, begin) if leads else nothing
        if leads and not _usable(leading, limits):
            continue
        for row in range(corpus.source[start].first_phrase, corpus.source[start + 1].first_phrase):
            whole = np.int64(corpus.phrases[row])
            stop = start + field(whole, SOURCE_WORDS)
            if stop < end:
                continue
            side, gaps = LEADING * leads, (leading, one) if leads else (one, two)
            if stop > end:
                if leads == edges:
                    break
                trailing = _cell(corpus, end, stop)
                if not _usable(trailing, limits):
                    continue
                side += TRAILING
                gaps = (gaps[0], trailing) if gaps[0][1] else (trailing, nothing)
            count = _add_instances(corpus, start, whole, side, gaps, found, (first_row, count))
    for row in range(first_row, min(count, len(found.rows))):
        found.rows[row].source_cost = cost
    return count


@kernel
def find_sightings(
    corpus: IndexedBitext, limits: Limits, occurrences: Array, samples: int, found: Sightings
) -> int:
    """Those of `samples` evenly spread occurrences. If more than fit, enough room is returned."""
    count = 0
    for sample in range(samples):
        row = sample if samples == len(occurrences) else sample * len(occurrences) // samples
        count = _sight(corpus, limits, occurrences[row], found, count)
    return count
