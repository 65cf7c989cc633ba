"""Bringing together the records that belong together, when they don't all fit in memory.

Each block of input is dealt into a pile, sorted by shard. A range of shards is then read from
all piles at once. Records of one shard keep the order in which they were dealt.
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
    def of(cls, space: Workspace, records: Array, sizes: Array) -> ShardedBlock:
        """From records that are in order, and the size of each shard."""
        return cls(space.keep(records), offsets_of(sizes).astype(np.int32))

    @classmethod
    def partition(cls, space: Workspace, records: Array, shard: Array, shards: int) -> ShardedBlock:
        dealt = records.take(shard_order(shard), axis=0)
        return cls.of(space, dealt, np.bincount(shard, minlength=shards))


def shard_order(shard: Array) -> Array:
    return np.argsort(shard.astype(np.uint16), kind="stable")


def shard_of(hashes: Array, shards: int) -> Array:
    return (((hashes >> 32) & 0x7FFFFFFF) % shards).astype(np.uint16)


class Shards:
    """There must be at least one."""

    def __init__(self, piles: Sequence[ShardedBlock]) -> None:
        self._records = [pile.records for pile in piles]
        self._offsets = np.stack([pile.offsets for pile in piles])  # (piles, shards + 1)

    def groups(self, space: Workspace, record_bytes: int) -> list[range]:
        """Ranges of shards, for work that needs `record_bytes` a record."""
        return space.groups(np.diff(self._offsets.sum(0, dtype=np.int64)), record_bytes)

    def sizes(self, shards: range) -> Array:
        """How many records each pile has in these shards."""
        return self._offsets[:, shards.stop] - self._offsets[:, shards.start]

    def read(self, shards: range, piles: range | None = None) -> Array:
        """One pile's records after another's."""
        piles = range(len(self._records)) if piles is None else piles
        bounds = offsets_of(self.sizes(shards)[piles.start : piles.stop])
        found = self._records[0].empty(int(bounds[-1]))
        for pile, start, end in zip(piles, bounds, bounds[1:], strict=False):
            self._records[pile].read_into(found[start:end], int(self._offsets[pile, shards.start]))
        return found

    def by_shard(self, shards: range) -> Iterator[Array]:
        found, offsets = self.read(shards), self._offsets[:, shards.start : shards.stop + 1]
        starts = offsets - offsets[:, :1] + offsets_of(self.sizes(shards))[:-1, None]
        for start, size in zip(starts.T, np.diff(offsets).T, strict=False):
            yield found.take(ranges(start, size), axis=0)

    def in_pieces(self, shard: int, space: Workspace, record_bytes: int) -> Iterator[Array]:
        """One shard, which may be larger than a block."""
        shards = range(shard, shard + 1)
        for piles in space.groups(self.sizes(shards), record_bytes):
            yield self.read(shards, piles)

    def map_shards(
        self, answer: Callable[[Array], Array], space: Workspace, record_bytes: int
    ) -> Shards:
        """`answer` gets whole shards, and gives a value for each record.

        Shard `n` of the result has the values for pile `n`, in that pile's order.
        """
        work = partial(self._answer, answer, space)
        return Shards(list(space.workers.spread(work, self.groups(space, record_bytes))))

    def _answer(
        self, answer: Callable[[Array], Array], space: Workspace, shards: range
    ) -> ShardedBlock:
        return ShardedBlock.of(space, answer(self.read(shards)), self.sizes(shards))

    def discard_from(self, shard: int) -> None:
        """So that work from the last shard to the first frees the disk as it goes."""
        for records, row in zip(self._records, self._offsets[:, shard].tolist(), strict=True):
            records.discard_from(row)

    def discard(self) -> None:
        for records in self._records:
            records.discard()
