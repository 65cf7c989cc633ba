"""The orientation models' tables, made a block at a time."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from hpbgpu.core.arrays import Array
from hpbgpu.core.hashing import group
from hpbgpu.core.streaming.hash_table import ENTRY_BYTES, large_perfect_table
from hpbgpu.core.streaming.shards import ShardedBlock, Shards, shard_of, shard_order
from hpbgpu.core.streaming.workspace import Column, Workspace
from hpbgpu.reordering.orientation.instances import HELD_OUT_EVERY, Instances, combined, summarise
from hpbgpu.reordering.orientation.relfreq import SMOOTHING, Frequencies, _keys
from hpbgpu.text.vocabulary import BLANK

_INSTANCE_BYTES = 256  # of working memory
_SHARDS = 4096
_JUDGED_AT_ONCE = 2**23  # instances, of which few are held out; it must not follow the memory
_SEEN = np.dtype([("key", np.int64), ("labels", np.int8, (2,))])


def large_frequencies(instances: Instances, with_held_out: bool, space: Workspace) -> Frequencies:
    """Rows are in the order in which their keys first appear."""
    space, piles, keys = space.holding(100 * len(instances.labels)), [], []
    for blank in (False, True):
        for block in space.blocks(len(instances.labels), _INSTANCE_BYTES):
            rows = np.arange(block.start, block.stop)
            rows = rows if with_held_out else rows[~_held_out(instances, rows)]
            source, target = instances.words(rows)
            seen = np.empty(len(rows), _SEEN)
            own = _keys(source, np.full_like(target, BLANK) if blank else target)
            seen["key"], seen["labels"] = own, instances.labels[rows]
            piles.append(ShardedBlock.partition(space, seen, shard_of(own, _SHARDS), _SHARDS))
            keys.append(space.keep(own))

    distinct, log_probs = Column(space, np.int64), Column(space, np.float32, 6)
    log_probs.append(_smoothed(np.zeros((1, 6))))
    if piles:
        dealt = Shards(piles)
        counted = dealt.map_shards(_counts_at_first, space, _INSTANCE_BYTES)
        for number, kept in enumerate(keys):
            own, counts = kept.pop(), counted.read(range(number, number + 1))
            first = np.flatnonzero(counts.any(1))
            places = shard_order(shard_of(own, _SHARDS))[first]
            order = np.argsort(places)
            distinct.append(own[places[order]])
            log_probs.append(_smoothed(counts.take(first[order], axis=0)))
        dealt.discard()
        counted.discard()
    found = distinct.finish()

    def entries() -> Iterator[Array]:
        for block in space.blocks(len(found), ENTRY_BYTES):
            yield np.column_stack([found[block], 1 + np.arange(block.start, block.stop)])

    return Frequencies(*large_perfect_table(entries, len(found), space), log_probs.finish())


def held_out_summary(instances: Instances, space: Workspace) -> dict[str, Any]:
    """How well relative frequencies from the other sentences fit the held-out ones."""
    table, summaries, total = large_frequencies(instances, False, space), [], len(instances.labels)
    for start in range(0, max(total, 1), _JUDGED_AT_ONCE):
        tested = [np.zeros(0, np.int64)]
        for block in space.blocks(slice(start, min(start + _JUDGED_AT_ONCE, total)), 32):
            rows = block.start + np.flatnonzero(instances.tight[block])
            tested.append(rows[_held_out(instances, rows)])
        rows = np.concatenate(tested)
        log_probs = table.look_up(*instances.words(rows))
        summaries.append(summarise(log_probs.reshape(-1, 2, 3), instances.labels[rows]))
    return combined(summaries)


def _held_out(instances: Instances, rows: Array) -> Array:
    sentences = np.searchsorted(instances.blocks.offsets, rows, side="right") - 1
    return sentences % HELD_OUT_EVERY == 0


def _counts_at_first(seen: Array) -> Array:
    """(records, 6): a key's counts where it first appears, and zeros elsewhere."""
    kind, first = group(seen["key"].copy())
    cells = 6 * first[kind].astype(np.int64)[:, None] + seen["labels"] + [0, 3]
    return np.bincount(cells.ravel(), minlength=6 * len(seen)).astype(np.int32).reshape(-1, 6)


def _smoothed(counts: Array) -> Array:
    own = counts.reshape(-1, 2, 3).astype(np.float32) + SMOOTHING
    return np.log(own / own.sum(2, keepdims=True)).reshape(-1, 6)
