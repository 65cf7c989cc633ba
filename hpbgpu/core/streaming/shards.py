"""Bringing together the records that belong together, when they don't all fit in memory.

Each block of input is sorted by shard and set aside. A range of shards is then read from all blocks
at once. The records of one shard keep the order that they had in the input.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from hpbgpu.core.arrays import Array, offsets_of, ranges
from hpbgpu.core.streaming.workspace import Spilled, Workspace

MOST_SHARDS = 2**16 - 1


class ShardedBlock(NamedTuple):
    records: Spilled
    offsets: Array  # (shards + 1,)

    @classmethod
    def of(cls, workspace: Workspace, records: Array, sizes: Array) -> ShardedBlock:
        """From records that are in order, and the size of each shard."""
        return cls(workspace.keep(records), offsets_of(sizes).astype(np.int32))

    @classmethod
    def partition(
        cls, workspace: Workspace, records: Array, shard: Array, shards: int
    ) -> ShardedBlock:
        by_shard = records.take(shard_order(shard), axis=0)
        return cls.of(workspace, by_shard, np.bincount(shard, minlength=shards))


def shard_order(shard: Array) -> Array:
    return np.argsort(shard.astype(np.uint16), kind="stable")


def shard_of(hashes: Array, shards: int) -> Array:
    return (((hashes >> 32) & 0x7FFFFFFF) % shards).astype(np.uint16)


class Shards:
    """One or more sharded blocks, read by shard. All must have the same number of shards."""

    def __init__(self, blocks: Sequence[ShardedBlock]) -> None:
        self._records = [block.records for block in blocks]
        self._offsets = np.stack([block.offsets for block in blocks])  # (blocks, shards + 1)

    def groups(self, workspace: Workspace, record_bytes: int) -> list[range]:
        """Ranges of shards, for work that needs `record_bytes` a record."""
        return workspace.groups(np.diff(self._offsets.sum(0, dtype=np.int64)), record_bytes)

    def sizes(self, shards: range) -> Array:
        """How many records each block has in these shards."""
        return self._offsets[:, shards.stop] - self._offsets[:, shards.start]

    def read(self, shards: range, blocks: range | None = None) -> Array:
        """The records in these shards, block after block; from all blocks, or only `blocks`."""
        blocks = range(len(self._records)) if blocks is None else blocks
        bounds = offsets_of(self.sizes(shards)[blocks.start : blocks.stop])
        found = self._records[0].empty(int(bounds[-1]))
        for block, start, end in zip(blocks, bounds, bounds[1:], strict=False):
            self._records[block].read_into(
                found[start:end], int(self._offsets[block, shards.start])
            )
        return found

    def by_shard(self, shards: range) -> Iterator[Array]:
        found, offsets = self.read(shards), self._offsets[:, shards.start : shards.stop + 1]
        starts = offsets - offsets[:, :1] + offsets_of(self.sizes(shards))[:-1, None]
        for start, size in zip(starts.T, np.diff(offsets).T, strict=False):
            yield found.take(ranges(start, size), axis=0)

    def in_blocks(self, shard: int, workspace: Workspace, record_bytes: int) -> Iterator[Array]:
        """The records of one shard, in portions that each fit the workspace."""
        shards = range(shard, shard + 1)
        for blocks in workspace.groups(self.sizes(shards), record_bytes):
            yield self.read(shards, blocks)

    def map_shards(
        self, answer: Callable[[Array], Array], workspace: Workspace, record_bytes: int
    ) -> Shards:
        """`answer` gets whole shards, and gives a value for each record.

        Shard `n` of the result has the values for block `n`, in that block's order.
        """
        work = partial(self._answer, answer, workspace)
        return Shards(list(workspace.workers.spread(work, self.groups(workspace, record_bytes))))

    def _answer(
        self, answer: Callable[[Array], Array], workspace: Workspace, shards: range
    ) -> ShardedBlock:
        return ShardedBlock.of(workspace, answer(self.read(shards)), self.sizes(shards))

    def discard_from(self, shard: int) -> None:
        """Drop this shard and all later ones, so that working backwards frees the disk early."""
        for records, row in zip(self._records, self._offsets[:, shard].tolist(), strict=True):
            records.discard_from(row)

    def discard(self) -> None:
        for records in self._records:
            records.discard()
