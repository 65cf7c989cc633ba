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
    blocks: Callable[[], Iterable[Array]],
    count: int,
    workspace: Workspace,
    load: float = hashing.LOAD,
) -> tuple[Array, Array]:
    """The pilots and slots of a perfect hash table that may be larger than memory.

    `blocks()` gives `count` entries in all, as (entries, 2) int64: a key and its payload.
    """
    if count * ENTRY_BYTES <= workspace.block:
        entries = np.concatenate([np.zeros((0, 2), np.int64), *blocks()])
        return hashing.perfect_table(entries[:, 0], entries[:, 1], load)
    workspace = workspace.holding(count * 56)
    pilots = np.zeros(count // hashing._KEYS_A_BUCKET + 1, np.int16)
    by_size = _by_bucket_size(blocks(), len(pilots), workspace)
    size = int(count / load) + 8
    while (placed := _placed(by_size, pilots, size, workspace)) is None:
        size += size // 2
        if size > 64 * (count + 8):
            raise ValueError("the keys of a perfect hash table must be distinct")
    by_size.discard()

    slots, width = Column(workspace, np.int64, 2), size // _SHARDS + 1
    for shards in placed.groups(workspace, ENTRY_BYTES):
        entries, first = placed.read(shards), shards.start * width
        block_slots = np.zeros((max(min(shards.stop * width, size) - first, 0), 2), np.int64)
        block_slots[:, 0] = NO_KEY
        block_slots[entries[:, 2] - first] = entries[:, :2]
        slots.append(block_slots)
    placed.discard()
    return pilots, slots.finish()


def _bucket_of(entries: Array, buckets: int) -> Array:
    return hashing.scaled.py_func(entries[:, 0] * MULTIPLIER, buckets)  # type: ignore[attr-defined]


def _by_bucket_size(blocks: Iterable[Array], buckets: int, workspace: Workspace) -> Shards:
    """A shard for each size of bucket, from the largest down. Within it, buckets are in order."""
    width = buckets // _SHARDS + 1
    by_bucket = Shards(
        [
            ShardedBlock.partition(workspace, block, _bucket_of(block, buckets) // width, _SHARDS)
            for block in blocks
        ]
    )
    sharded_blocks = []
    for shards in by_bucket.groups(workspace, ENTRY_BYTES):
        entries = by_bucket.read(shards)
        bucket = _bucket_of(entries, buckets) - shards.start * width
        order = np.argsort(bucket)
        shard = np.maximum(_LARGEST_BUCKET - np.bincount(bucket)[bucket[order]], 0)
        sharded_blocks.append(
            ShardedBlock.partition(workspace, entries.take(order, axis=0), shard, _LARGEST_BUCKET)
        )
    by_bucket.discard()
    return Shards(sharded_blocks)


def _placed(by_size: Shards, pilots: Array, size: int, workspace: Workspace) -> Shards | None:
    """The entries with their slots in a third column, by slot; or None if they don't fit."""
    taken, sharded_blocks = np.zeros(size, np.bool_), []
    for shard in range(_LARGEST_BUCKET):
        for entries in filter(len, by_size.in_blocks(shard, workspace, ENTRY_BYTES)):
            bucket, sizes = np.unique(_bucket_of(entries, len(pilots)), return_counts=True)
            block_pilots, places = np.zeros(len(bucket), np.int16), np.empty(len(entries), np.int64)
            hashed, in_order = entries[:, 0] * MULTIPLIER, np.arange(len(bucket))
            if not hashing._find_pilots(
                hashed, offsets_of(sizes), in_order, block_pilots, places, taken
            ):
                return None
            pilots[bucket] = block_pilots
            records = np.column_stack([entries, places])
            sharded_blocks.append(
                ShardedBlock.partition(workspace, records, places // (size // _SHARDS + 1), _SHARDS)
            )
    return Shards(sharded_blocks)
