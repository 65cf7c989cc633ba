"""What one source side's occurrences can't tell: each target side's count, and the discounts.

A pass over all instances finds both. A target side that only one sentence pair has is not
stored, since that pair tells most of it. The pairs' counts wait on the disk until they are summed,
so a large corpus takes several passes, each for one range of keys.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from hpbgpu.core.arrays import Array, check_array, check_offsets, offsets_of, require
from hpbgpu.core.hashing import MULTIPLIER, mix, scaled
from hpbgpu.core.jit import Number, inline, kernel
from hpbgpu.core.streaming.shards import ShardedBlock, Shards
from hpbgpu.core.streaming.workspace import Column, Spilled, Workspace
from hpbgpu.grammar.blocks import SOURCE_END, SOURCE_START, TARGET_END, TARGET_START
from hpbgpu.grammar.smoothing import count_histogram, discounts_of
from hpbgpu.grammar.table import MAX_GAPS
from hpbgpu.text.vocabulary import GAP

# A record has a key in its high bits, and a count's log in its low ones. Keys of target sides are
# positive, and those of sampled rules negative.
_COUNT_BITS, _COUNT_UNITS, _LOWEST_LOG = 16, 2048, -16
_SHARD_BITS = 10
# An entry has some more bits of the key, and then the total's log.
_TOTAL_BITS, _TOTAL_UNITS, _PRINT_BITS = 12, 112, 20
_BUCKET_ENTRIES = 16
RECORD_BYTES = 500  # for each source word, about
# Each pass lists the instances again. With four, the records are about as large as the index.
_PASS_BYTES, _MOST_PASSES = 2**32, 4
_SAMPLED_WORDS = 50_000  # the discounts come from as many rules as these would have

Sums = tuple[Spilled, Array]  # of some keys: the totals to store, and the rules' histogram


class Totals(NamedTuple):
    first_entry: Array  # (buckets + 1,) int64; a key's high bits give its bucket
    entries: Array  # uint32
    discounts: Array  # float64: ln of the share that a rule keeps of each whole count

    def check(self) -> None:
        require(len(self.first_entry) > 1, "target sides have no buckets")
        check_offsets("buckets", self.first_entry, len(self.first_entry) - 1, len(self.entries))
        check_array("target totals", self.entries, np.uint32, (None,))
        check_array("discounts", self.discounts, np.float64, (None,))
        require(len(self.discounts) > 0, "there are no discounts")


@inline
def add_run(key: Number, run: Number) -> Number:
    """A target side's key is this over its runs, from its number of gaps. A run's is `mix` over
    its words, from 1. As in Moses, it ignores which gap is which."""
    return (key + run) * MULTIPLIER


@inline
def log_total(totals: Totals, key: Number) -> float:
    """The natural log of a target side's count, or -inf if it is not stored."""
    bucket = np.uint64(scaled(key << 1, len(totals.first_entry) - 1))
    wanted, code = key >> _COUNT_BITS & (1 << _PRINT_BITS) - 1, 0
    for entry in totals.entries[totals.first_entry[bucket] : totals.first_entry[bucket + 1]]:
        code = max(code, (entry >> _TOTAL_BITS == wanted) * (entry & (1 << _TOTAL_BITS) - 1))
    return code / _TOTAL_UNITS + _LOWEST_LOG if code else -np.inf


class Chunk(NamedTuple):
    """Some whole sentence pairs, with positions from their start."""

    source: Array
    target: Array
    repeated: Array  # for each target token, the most words from it that the corpus repeats
    phrases: Array  # blocks, by target start
    siblings: Array  # how many instances each has
    instances: Array
    first_instance: Array  # (pairs + 1,)


class Pass(NamedTuple):
    """It counts the target sides in one of `passes` even ranges of keys."""

    number: int
    passes: int
    sample: int  # the first pass also counts one rule in so many


def passes_over(words: int) -> list[Pass]:
    passes = min(words * RECORD_BYTES // _PASS_BYTES + 1, _MOST_PASSES)
    return [Pass(number, passes, words // _SAMPLED_WORDS + 1) for number in range(passes)]


class _Tally(NamedTuple):
    runs: Array  # (target tokens + 1, span + 1): the keys of the runs at each
    table: Array  # by a hash of a key: its row, if that is of the pair at hand
    keys: Array
    counts: Array


def records_of(chunk: Chunk, span: int, current: Pass) -> Array:
    """For each pair, the counts of its target sides that others may have, and of sampled rules."""
    room, most = 2 * len(chunk.instances), int(np.diff(chunk.first_instance).max())
    runs = np.ones((len(chunk.target) + 1, span + 1), np.int64)
    tally = _Tally(runs, np.empty(3 * most + 1, np.int32), np.empty(room, np.int64), np.empty(room))
    count = _tally(chunk, current, tally)
    # Rounding down keeps a count that is whole from passing into the next whole count.
    codes = (np.log(tally.counts[:count].astype(np.float32)) - _LOWEST_LOG) * _COUNT_UNITS
    return tally.keys[:count] << _COUNT_BITS | codes.clip(0, 2**_COUNT_BITS - 1).astype(np.int64)


@inline
def _source_key(chunk: Chunk, instance: Array, key: Number) -> Number:
    phrases, token = chunk.phrases, np.int64(chunk.phrases[instance[0], SOURCE_START])
    while token < phrases[instance[0], SOURCE_END]:
        symbol: Number = np.int64(chunk.source[token])
        after = token + 1
        for gap in range(1, 1 + MAX_GAPS):
            if instance[gap] >= 0 and phrases[instance[gap], SOURCE_START] == token:
                symbol, after = GAP - gap, np.int64(phrases[instance[gap], SOURCE_END])
        key, token = mix(key, symbol), after
    return key


@inline
def _add(tally: _Tally, size: Number, count: Number, key: Number, share: float) -> Number:
    slot = scaled(key * MULTIPLIER, size)
    while tally.table[slot] >= 0 and tally.keys[tally.table[slot]] != key:
        slot = slot + 1 if slot + 1 < size else 0
    if tally.table[slot] >= 0:
        tally.counts[tally.table[slot]] += share
        return count
    tally.table[slot], tally.keys[count], tally.counts[count] = count, key, share
    return count + 1


@kernel
def _tally(chunk: Chunk, current: Pass, tally: _Tally) -> int:
    phrases, runs, count = chunk.phrases, tally.runs, 0
    for token in range(len(chunk.target)):
        for length in range(min(runs.shape[1] - 1, len(chunk.target) - token)):
            runs[token, length + 1] = mix(runs[token, length], chunk.target[token + length])
    for pair in range(len(chunk.first_instance) - 1):
        instances = chunk.instances[chunk.first_instance[pair] : chunk.first_instance[pair + 1]]
        size = 3 * len(instances) + 1
        tally.table[:size] = -1
        for instance in instances:
            whole = phrases[np.uint32(instance[0])]
            gaps = np.int64(instance[1] >= 0) + np.int64(instance[2] >= 0)
            key, start, repeated = gaps, whole[TARGET_START], True
            for run in range(1 + MAX_GAPS):
                end = after = whole[TARGET_END]
                if run < gaps:
                    gap = phrases[np.uint32(instance[1 + run])]
                    end, after = gap[TARGET_START], gap[TARGET_END]
                key = add_run(key, runs[np.uint32(start), np.uint32(end - start)])
                repeated &= end - start <= chunk.repeated[np.uint32(start)]
                start = after
            share = 1 / chunk.siblings[np.uint32(instance[0])]
            if repeated and scaled(key << 1, current.passes) == current.number:
                count = _add(tally, size, count, (key & 2**63 - 1) >> _COUNT_BITS, share)
            if current.number == 0 and scaled(key << 8, current.sample) == 0:
                key = _source_key(chunk, instance, key) | -(2**63)
                count = _add(tally, size, count, key >> _COUNT_BITS, share)
    return count


def sharded(records: Array, workspace: Workspace) -> ShardedBlock:
    records.sort()
    firsts = np.arange(-(2 ** (_SHARD_BITS - 1)), 2 ** (_SHARD_BITS - 1)) << 64 - _SHARD_BITS
    sizes = np.diff(np.searchsorted(records, firsts), append=len(records))
    return ShardedBlock.of(workspace, records, sizes)


def summed(blocks: Sequence[ShardedBlock], workspace: Workspace) -> list[Sums]:
    """One pass's sums, by rising key. Its records are deleted."""
    records = Shards(blocks)
    work = partial(_sum, records, workspace)
    results = list(workspace.workers.spread(work, records.groups(workspace, 64)))
    records.discard()
    return results


def totals_of(results: Sequence[Sums], sample: int, workspace: Workspace) -> tuple[Totals, int]:
    """From all passes' sums. Also about how many distinct rules the corpus has."""
    buckets = sum(kept.rows for kept, _ in results) // _BUCKET_ENTRIES + 1
    sizes, entries = np.zeros(buckets, np.int64), Column(workspace, np.uint32)
    for kept, _ in results:
        totals = kept.pop()
        sizes += np.bincount((totals >> 31) * buckets >> 32, minlength=buckets)
        prints = totals >> _COUNT_BITS & 2**_PRINT_BITS - 1
        entries.append(prints << _TOTAL_BITS | totals & 2**_TOTAL_BITS - 1)
    histogram = sample * np.sum([some for _, some in results], 0)
    discounts = np.log(discounts_of(histogram))
    return Totals(offsets_of(sizes), entries.finish(), discounts), int(histogram.sum())


def _sum(records: Shards, workspace: Workspace, shards: range) -> Sums:
    """The records of the target sides to store, with a total's code; and the rules' histogram."""
    found = np.sort(records.read(shards))
    keys = found >> _COUNT_BITS
    first = np.flatnonzero(np.diff(keys, prepend=2**62))
    logs = (found & 2**_COUNT_BITS - 1).astype(np.float32) / _COUNT_UNITS + _LOWEST_LOG
    counts, keys = np.add.reduceat(np.exp(logs), first, dtype=np.float64), keys[first]
    kept = np.flatnonzero((keys >= 0) & (np.diff(first, append=len(found)) > 1))
    codes = np.rint((np.log(counts[kept]) - _LOWEST_LOG) * _TOTAL_UNITS).astype(np.int64)
    totals = keys[kept] << _COUNT_BITS | codes.clip(1, 2**_TOTAL_BITS - 1)
    return workspace.keep(totals), count_histogram(counts[keys < 0])
