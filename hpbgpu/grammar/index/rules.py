"""From a pattern's occurrences to its rules: counted, scored and pruned."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hpbgpu.core.arrays import Array, Ragged, check_array, check_offsets, require, with_room
from hpbgpu.core.hashing import MULTIPLIER, mix, scaled
from hpbgpu.core.jit import Number, inline, kernel
from hpbgpu.grammar.index.corpus import (
    COST_UNITS,
    MOST_COST,
    IndexedBitext,
    gap_count,
    rule_links,
    target_run,
    target_start,
)
from hpbgpu.grammar.index.instances import KIND, SIDES, SIGHTING, WHOLE, Sightings, find_sightings
from hpbgpu.grammar.index.patterns import RUNS, measure
from hpbgpu.grammar.index.totals import Totals, add_run, log_total
from hpbgpu.grammar.instances import Limits
from hpbgpu.grammar.smoothing import PRUNING_WEIGHTS, ROUNDING

# A rule is one of its instances with its most frequent links, and its scores.
RULE = np.dtype(
    [
        ("layout", np.int64),
        ("start", np.int32),  # in the source text
        ("count", np.float32),
        ("costs", np.uint16, (4,)),  # of p(f|e), lex(f|e), p(e|f) and lex(e|f)
    ]
)
MOST_OCCURRENCES = 10_000  # of a pattern that are read; this bounds the memory
_ROW_BITS, _TIE_BITS = 28, 14
_WEIGHTS = tuple(round(10 * weight) for weight in PRUNING_WEIGHTS.tolist())


class Extractor(NamedTuple):
    corpus: IndexedBitext
    totals: Totals
    limits: Limits
    most_rules: tuple[int, int]  # of a source side with no gap, and of one with gaps


class _Scratch(NamedTuple):
    found: Sightings
    table: Array  # (2 * sightings + 1,) int32, by a hash of a key
    rules: Array  # (sightings,) of `RULE`
    heap: Array  # (sightings,) int64
    sums: Array  # (SIDES,)

    @classmethod
    def new(cls, room: int) -> _Scratch:
        found = Sightings(np.empty(room, SIGHTING), np.zeros(512, np.int64))
        table, heap = np.empty(2 * room + 1, np.int32), np.empty(room, np.int64)
        return cls(found, table, np.empty(room, RULE), heap, np.empty(SIDES))


def extract(extractor: Extractor, occurrences: Ragged) -> Ragged:
    """The rules of patterns with these occurrences, best first. Each has `SIDES` rows."""
    offsets, scratch = np.zeros(SIDES * occurrences.rows + 1, np.int64), _Scratch.new(4096)
    rules, done = np.empty(2 * len(occurrences.values), RULE), 0
    while True:
        done, needed = _extract(extractor, occurrences, done, scratch, Ragged(rules, offsets))
        used = offsets[SIDES * done]
        if done == occurrences.rows:
            return Ragged(rules[:used], offsets)
        if needed > len(scratch.rules):
            scratch = _Scratch.new(2 * needed)
        else:
            rules = with_room(rules, used, used + needed)


def joined(parts: Sequence[Ragged]) -> Ragged:
    """`Ragged.concatenate` for rules. NumPy copies plain integers far faster than records."""
    plain = Ragged.concatenate([part._replace(values=_plain(part.values)) for part in parts])
    return plain._replace(values=plain.values.reshape(-1).view(RULE))


def _plain(rules: Array) -> Array:
    return rules.view(np.int64).reshape(-1, RULE.itemsize // 8)


def check_rules(rules: Ragged, patterns: int, corpus: IndexedBitext) -> None:
    check_array("stored rules", rules.values, RULE, (None,))
    check_offsets("stored sides", rules.offsets, SIDES * patterns, len(rules.values))
    check_array("rule starts", rules.values["start"], np.int32, (None,), (0, len(corpus.source)))
    check_array("rule counts", rules.values["count"], np.float32, (None,))
    require(rules.offsets[0] == 0, "stored rules are cut off")


@inline
def _read_target(corpus: IndexedBitext, sighting: Number) -> None:
    """Fill in the target side's hash and cost. The key becomes that of the rule with its links."""
    start, layout = sighting.start, sighting.layout
    origin, target, links, cost = target_start(corpus, start, layout), gap_count(layout), 0, 0
    for run in range(RUNS):
        (begin, end), words = target_run(layout, run), 1
        for place in range(origin + begin, origin + end):
            token = corpus.target[np.uint64(place)]
            words, cost = mix(words, token.word), cost + token.cost
            links = (links + rule_links(token, start, layout)) * MULTIPLIER
        target = add_run(target, words)
    sighting.target, sighting.target_cost = target, cost
    sighting.key = mix(target + (sighting.place & KIND), links)


@inline
def _merge(rows: Array, count: Number, table: Array, by_links: bool) -> Number:
    """Leave one row for each key at the front, and return how many.

    Rows with the same links add their counts. Of others the most frequent stays, and totals add.
    """
    size, kept = 2 * count + 1, 0
    table[:size] = -1
    for number in range(count):
        row = rows[number]
        key = row.key if by_links else mix(row.target, row.place & KIND)
        slot = scaled(key, size)
        while table[slot] >= 0 and not (
            rows[table[slot]].key == key
            if by_links
            else rows[table[slot]].target == row.target
            and (rows[table[slot]].place ^ row.place) & KIND == 0
        ):
            slot = slot + 1 if slot + 1 < size else 0
        if table[slot] < 0:
            row.total = row.count
            rows[kept], table[slot] = row, kept
            kept += 1
        elif by_links:
            rows[table[slot]].count += row.count
        else:
            known = rows[table[slot]]
            row.total = known.total = known.total + row.count
            if row.count > known.count or (row.count == known.count and row.key > known.key):
                rows[table[slot]] = row
    return kept


@inline
def _cost(log: float) -> Number:
    return min(max(np.int64(0.5 - log * COST_UNITS), 0), MOST_COST)


@inline
def _score(totals: Totals, scratch: _Scratch, count: Number, scale: float) -> None:
    """`scale` is the pattern's occurrences over those that were read."""
    rows, sums, discounts = scratch.found.rows, scratch.sums, totals.discounts
    sums[:] = 0
    for number in range(count):  # apart, so that the look-ups' cache misses overlap
        scratch.rules[number].count = log_total(totals, rows[number].target)
        sums[rows[number].place % SIDES] += rows[number].total
    for side in range(SIDES):
        sums[side] = np.log(sums[side] * scale / WHOLE) if sums[side] else 0
    for number in range(count):
        row, rule = rows[number], scratch.rules[number]
        seen, target = row.total / WHOLE, np.float64(rule.count)
        if scale > 1:  # a rule is no more frequent than its target side
            seen = max(seen, min(seen * scale, np.exp(target)))
        whole: Number = min(np.int64(np.ceil(seen - ROUNDING)), len(discounts) - 1)
        log = np.log(seen)
        smoothed = log + discounts[whole]
        rule.layout, rule.start, rule.count = row.layout, row.start, seen
        rule.costs[0] = _cost(smoothed - max(target, log))
        rule.costs[1] = min(row.source_cost, MOST_COST)
        rule.costs[2] = _cost(smoothed - sums[row.place % SIDES])
        rule.costs[3] = min(row.target_cost, MOST_COST)


@inline
def _sink(heap: Array, size: Number, place: Number, value: Number) -> None:
    while 2 * place + 1 < size:
        child = 2 * place + 1
        if child + 1 < size and heap[child + 1] > heap[child]:
            child += 1
        if heap[child] <= value:
            break
        heap[place], place = heap[child], child
    heap[place] = value


@inline
def _best(scratch: _Scratch, count: Number, side: Number, most: Number) -> Number:
    """Sort the side's best rules to the front of the heap, and return how many there are."""
    rows, heap, size = scratch.found.rows, scratch.heap, 0
    for number in range(count):
        if rows[number].place % SIDES == side:
            costs, rank = scratch.rules[number].costs, 0
            for column in range(4):
                rank += _WEIGHTS[column] * np.int64(costs[column])
            tie = rows[number].key >> 40 & (1 << _TIE_BITS) - 1
            heap[size] = (rank << _TIE_BITS | tie) << _ROW_BITS | number
            size += 1
    kept = min(size, most)
    for place in range(kept // 2 - 1, -1, -1):
        _sink(heap, kept, place, heap[place])
    for place in range(kept, size):
        if heap[place] < heap[0]:
            _sink(heap, kept, 0, heap[place])
    for place in range(kept - 1, 0, -1):
        worst = heap[0]
        _sink(heap, place, 0, heap[place])
        heap[place] = worst
    return kept


@kernel
def _extract(
    extractor: Extractor, occurrences: Ragged, first: int, scratch: _Scratch, out: Ragged
) -> tuple[int, int]:
    """Returns how many patterns are done, and the room that the next one needs."""
    corpus, rows = extractor.corpus, scratch.found.rows
    for pattern in range(first, len(occurrences.offsets) - 1):
        some = occurrences.values[occurrences.offsets[pattern] : occurrences.offsets[pattern + 1]]
        samples, used = min(len(some), MOST_OCCURRENCES), out.offsets[SIDES * pattern]
        count = find_sightings(corpus, extractor.limits, some, samples, scratch.found)
        if count > len(rows):
            return pattern, count
        for number in range(count):
            _read_target(corpus, rows[number])
        count = _merge(rows, _merge(rows, count, scratch.table, True), scratch.table, False)
        if used + count > len(out.values):
            return pattern, count
        _score(extractor.totals, scratch, count, len(some) / max(samples, 1))
        gapped = samples > 0 and measure(some[0])[0] > 0
        for side in range(SIDES):
            most = extractor.most_rules[1] if side or gapped else extractor.most_rules[0]
            for place in range(_best(scratch, count, side, most)):
                out.values[used] = scratch.rules[scratch.heap[place] & (1 << _ROW_BITS) - 1]
                used += 1
            out.offsets[SIDES * pattern + side + 1] = used
    return len(occurrences.offsets) - 1, 0
