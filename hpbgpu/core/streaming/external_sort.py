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
_SAMPLES = 1024  # of each run


class _Run(NamedTuple):
    distinct: Spilled
    places: Spilled  # of the block's keys in `distinct`
    samples: Array


@dataclass
class Ranking:
    _merged: list[Spilled]  # the distinct keys of each range
    _places: list[Spilled]
    _ranks: Shards | None  # a pile a range, and a shard a run; they count within the range

    @classmethod
    def of(
        cls, keys: Callable[[Block], Array], blocks: Sequence[Block], space: Workspace
    ) -> Ranking:
        """`keys` gives a block's, as int64. There must be a block."""
        spread = space.workers.spread
        runs = list(spread(partial(_sort, keys, space), blocks))
        distinct, places = [run.distinct for run in runs], [run.places for run in runs]
        if len(runs) == 1:
            return cls(distinct, places, None)
        samples = np.sort(np.concatenate([run.samples for run in runs]))
        cuts = np.unique(samples[:: len(samples) // (8 * len(runs)) + 1])
        piles = Shards(list(spread(partial(_cut, cuts), distinct)))
        merged = list(spread(partial(_merge, piles, space), piles.groups(space, KEY_BYTES)))
        piles.discard()
        return cls([keys for keys, _ in merged], places, Shards([pile for _, pile in merged]))

    @property
    def size(self) -> int:
        return sum(keys.rows for keys in self._merged)

    def distinct(self) -> Iterator[Array]:
        """In order."""
        return (keys.read() for keys in self._merged)

    def ranks(self, block: int) -> Array:
        """For each of the block's keys, how many distinct ones are lower."""
        places = self._places[block].read()
        if self._ranks is None:
            return places
        run = range(block, block + 1)
        lower = offsets_of([keys.rows for keys in self._merged])[:-1]
        return (self._ranks.read(run) + np.repeat(lower, self._ranks.sizes(run)))[places]

    def discard(self) -> None:
        for kept in (*self._merged, *self._places):
            kept.discard()
        if self._ranks is not None:
            self._ranks.discard()


def _sort(keys: Callable[[Block], Array], space: Workspace, block: Block) -> _Run:
    space.relieve()
    distinct, places = np.unique(keys(block), return_inverse=True)
    samples = distinct[:: len(distinct) // _SAMPLES + 1].copy()
    return _Run(space.keep(distinct), space.keep(places.astype(np.int32)), samples)


def _cut(cuts: Array, run: Spilled) -> ShardedBlock:
    return ShardedBlock(run, np.concatenate([[0], np.searchsorted(run.read(), cuts), [run.rows]]))


def _merge(piles: Shards, space: Workspace, shards: range) -> tuple[Spilled, ShardedBlock]:
    keys = piles.read(shards)
    order = np.argsort(keys, kind="stable")  # this kind makes use of the runs
    keys = keys[order]
    new = np.ones(len(keys), np.bool_)
    new[1:] = keys[1:] != keys[:-1]
    ranks = np.empty(len(keys), np.int32)
    ranks[order] = np.cumsum(new, dtype=np.int32) - 1
    return space.keep(keys[new]), ShardedBlock.of(space, ranks, piles.sizes(shards))
