"""The table of `hashing.perfect_table`, built a block at a time.

It holds only the pilots and one byte a slot in memory.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable

import numpy as np

from hpbgpu.core import hashing
from hpbgpu.core.arrays import Array, offsets_of
from hpbgpu.core.hashing import MULTIPLIER, NO_KEY
from hpbgpu.core.streaming.shards import ShardedBlock, Shards
from hpbgpu.core.streaming.workspace import Column, Workspace

ENTRY_BYTES = 160  # of working memory
_SHARDS = 4096
_LARGEST_BUCKET = 63  # of a mean of three


def large_perfect_table(
    blocks: Callable[[], Iterable[Array]], count: int, space: Workspace
) -> tuple[Array, Array]:
    """`blocks()` gives `count` entries in all, as (entries, 2) int64: a key and its payload."""
    if count * ENTRY_BYTES <= space.block:
        entries = np.concatenate([np.zeros((0, 2), np.int64), *blocks()])
        return hashing.perfect_table(entries[:, 0], entries[:, 1])
    space = space.holding(count * 56)
    pilots = np.zeros(count // hashing._KEYS_A_BUCKET + 1, np.int16)
    by_size = _by_bucket_size(blocks(), len(pilots), space)
    size = int(count / hashing._LOAD) + 8
    while (placed := _placed(by_size, pilots, size, space)) is None:
        size += size // 2
        if size > 64 * (count + 8):
            raise ValueError("the keys of a perfect hash table must be distinct")
    by_size.discard()

    slots, width = Column(space, np.int64, 2), size // _SHARDS + 1
    for shards in placed.groups(space, ENTRY_BYTES):
        entries, first = placed.read(shards), shards.start * width
        own = np.zeros((max(min(shards.stop * width, size) - first, 0), 2), np.int64)
        own[:, 0] = NO_KEY
        own[entries[:, 2] - first] = entries[:, :2]
        slots.append(own)
    placed.discard()
    return pilots, slots.finish()


def _bucket_of(entries: Array, buckets: int) -> Array:
    return hashing.scaled.py_func(entries[:, 0] * MULTIPLIER, buckets)  # type: ignore[attr-defined]


def _by_bucket_size(blocks: Iterable[Array], buckets: int, space: Workspace) -> Shards:
    """A shard for each size of bucket, from the largest down. Within it, buckets are in order."""
    width = buckets // _SHARDS + 1
    by_bucket = Shards(
        [
            ShardedBlock.partition(space, own, _bucket_of(own, buckets) // width, _SHARDS)
            for own in blocks
        ]
    )
    piles = []
    for shards in by_bucket.groups(space, ENTRY_BYTES):
        entries = by_bucket.read(shards)
        bucket = _bucket_of(entries, buckets) - shards.start * width
        order = np.argsort(bucket)
        shard = np.maximum(_LARGEST_BUCKET - np.bincount(bucket)[bucket[order]], 0)
        piles.append(
            ShardedBlock.partition(space, entries.take(order, axis=0), shard, _LARGEST_BUCKET)
        )
    by_bucket.discard()
    return Shards(piles)


def _placed(by_size: Shards, pilots: Array, size: int, space: Workspace) -> Shards | None:
    """The entries with their slots in a third column, by slot; or None if they don't fit."""
    taken, piles = np.zeros(size, np.bool_), []
    for shard in range(_LARGEST_BUCKET):
        for entries in filter(len, by_size.in_pieces(shard, space, ENTRY_BYTES)):
            bucket, sizes = np.unique(_bucket_of(entries, len(pilots)), return_counts=True)
            own, places = np.zeros(len(bucket), np.int16), np.empty(len(entries), np.int64)
            hashed, in_order = entries[:, 0] * MULTIPLIER, np.arange(len(bucket))
            if not hashing._find_pilots(hashed, offsets_of(sizes), in_order, own, places, taken):
                return None
            pilots[bucket] = own
            records = np.column_stack([entries, places])
            piles.append(
                ShardedBlock.partition(space, records, places // (size // _SHARDS + 1), _SHARDS)
            )
    return Shards(piles)
