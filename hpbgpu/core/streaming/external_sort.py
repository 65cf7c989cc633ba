"""Numbering keys in sorted order, when they don't all fit in memory.

Each block's distinct keys are a sorted run. Samples of the runs cut the keys into even ranges,
and each range is merged from all runs.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np

from hpbgpu.core.arrays import Array, offsets_of
from hpbgpu.core.streaming.shards import ShardedBlock, Shards
from hpbgpu.core.streaming.workspace import Spilled, Workspace

Block = TypeVar("Block")

KEY_BYTES = 64  # of working memory
_SAMPLES = 1024  # of each sorted run


class _SortedRun(NamedTuple):
    distinct: Spilled
    places: Spilled  # of the block's keys in `distinct`
    samples: Array


@dataclass
class Ranking:
    _merged: list[Spilled]  # the distinct keys of each range
    _places: list[Spilled]
    _ranks: Shards | None  # ranks within a range; a block a range, a shard a sorted run

    @classmethod
    def of(
        cls, keys: Callable[[Block], Array], blocks: Sequence[Block], workspace: Workspace
    ) -> Ranking:
        """Rank the int64 keys that `keys` gives for each of one or more blocks."""
        spread = workspace.workers.spread
        sorted_runs = list(spread(partial(_sort, keys, workspace), blocks))
        distinct, places = (
            [sorted_run.distinct for sorted_run in sorted_runs],
            [sorted_run.places for sorted_run in sorted_runs],
        )
        if len(sorted_runs) == 1:
            return cls(distinct, places, None)
        samples = np.sort(np.concatenate([sorted_run.samples for sorted_run in sorted_runs]))
        cuts = np.unique(samples[:: len(samples) // (8 * len(sorted_runs)) + 1])
        by_range = Shards(list(spread(partial(_cut, cuts), distinct)))
        merged = list(
            spread(partial(_merge, by_range, workspace), by_range.groups(workspace, KEY_BYTES))
        )
        by_range.discard()
        return cls(
            [keys for keys, _ in merged], places, Shards([range_ranks for _, range_ranks in merged])
        )

    @property
    def size(self) -> int:
        return sum(keys.rows for keys in self._merged)

    def distinct(self) -> Iterator[Array]:
        """The distinct keys in ascending order, a block at a time."""
        return (keys.read() for keys in self._merged)

    def ranks(self, block: int) -> Array:
        """For each of the block's keys, how many distinct ones are lower."""
        places = self._places[block].read()
        if self._ranks is None:
            return places
        shard = range(block, block + 1)
        lower = offsets_of([keys.rows for keys in self._merged])[:-1]
        return (self._ranks.read(shard) + np.repeat(lower, self._ranks.sizes(shard)))[places]

    def discard(self) -> None:
        for spilled in (*self._merged, *self._places):
            spilled.discard()
        if self._ranks is not None:
            self._ranks.discard()


def _sort(keys: Callable[[Block], Array], workspace: Workspace, block: Block) -> _SortedRun:
    workspace.relieve()
    distinct, places = np.unique(keys(block), return_inverse=True)
    samples = distinct[:: len(distinct) // _SAMPLES + 1].copy()
    return _SortedRun(workspace.keep(distinct), workspace.keep(places.astype(np.int32)), samples)


def _cut(cuts: Array, sorted_run: Spilled) -> ShardedBlock:
    return ShardedBlock(
        sorted_run,
        np.concatenate([[0], np.searchsorted(sorted_run.read(), cuts), [sorted_run.rows]]),
    )


def _merge(by_range: Shards, workspace: Workspace, shards: range) -> tuple[Spilled, ShardedBlock]:
    keys = by_range.read(shards)
    order = np.argsort(keys, kind="stable")  # this kind makes use of the sorted runs
    keys = keys[order]
    new = np.ones(len(keys), np.bool_)
    new[1:] = keys[1:] != keys[:-1]
    ranks = np.empty(len(keys), np.int32)
    ranks[order] = np.cumsum(new, dtype=np.int32) - 1
    return workspace.keep(keys[new]), ShardedBlock.of(workspace, ranks, by_range.sizes(shards))
