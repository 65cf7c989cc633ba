"""One array trie for n-grams, runs of target words and source sides."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from hpbgpu.core.arrays import Array, Ragged, check_array, check_offsets, require


class Trie(NamedTuple):
    """Nodes sorted by depth, then parent, then symbol.

    Node 0 is the empty sequence, and node `1 + s` is the symbol `s` alone. A rule table's runs are
    only read upwards, so those of an indexed grammar are sorted by depth alone.
    """

    parent: Array  # (nodes,) int32
    symbol: Array  # (nodes,) int32
    levels: Array  # (deepest + 2,) int64: the first node of each depth

    @property
    def size(self) -> int:
        return len(self.parent)

    @property
    def deepest(self) -> int:
        return len(self.levels) - 2

    def level(self, depth: int) -> slice:
        return slice(int(self.levels[depth]), int(self.levels[depth + 1]))

    def depths(self) -> Array:
        return np.repeat(np.arange(self.deepest + 1, dtype=np.int32), np.diff(self.levels))

    def suffixes(self) -> Array:
        """Each node less its first symbol, or -1 where the trie lacks that sequence."""
        suffix = np.zeros(self.size, np.int32)
        for depth in range(2, self.deepest + 1):
            here, above = self.level(depth), self.level(depth - 1)
            known = pack(self.parent[above], self.symbol[above])
            wanted = pack(suffix[self.parent[here]], self.symbol[here])
            found = np.minimum(np.searchsorted(known, wanted), len(known) - 1)
            suffix[here] = np.where(known[found] == wanted, found + above.start, -1)
        return suffix

    def sequences(self, nodes: Array) -> Ragged:
        lengths = np.searchsorted(self.levels, nodes, side="right") - 1
        spelled = Ragged.from_lengths(np.empty(int(lengths.sum()), np.int32), lengths)
        place = spelled.offsets[1:]
        while len(nodes):
            place, nodes = place[nodes > 0] - 1, nodes[nodes > 0]
            spelled.values[place] = self.symbol[nodes]
            nodes = self.parent[nodes]
        return spelled

    def check(self, symbols: int) -> None:
        check_array("trie symbols", self.symbol, np.int32, (self.size,), (0, symbols))
        require(self.deepest >= 1, "a trie is empty")
        check_offsets("trie levels", self.levels, self.deepest + 1, self.size)
        whole = list(self.levels[:3]) == [0, 1, 1 + symbols] and self.levels[-1] == self.size
        require(whole, "a trie does not fit its vocabulary")
        for depth in range(1, self.deepest + 1):
            above = self.level(depth - 1)
            parents = self.parent[self.level(depth)]
            check_array("trie parents", parents, np.int32, (None,), (above.start, above.stop))


def pack(high: Array, low: Array) -> Array:
    """Two 32-bit numbers as one sortable key."""
    return (high.astype(np.int64) << 32) + low


class _Builder:
    def __init__(self, symbols: int) -> None:
        self.keys = [np.zeros(1, np.int64), np.arange(symbols, dtype=np.int64)]

    def descend(self, tokens: Array, starts: Array, lengths: Array) -> Iterator[tuple[Array, ...]]:
        """For each depth from 1: the sequences that reach it, and their nodes."""
        alive = np.flatnonzero(lengths > 0)
        nodes = tokens[starts[alive]].astype(np.int32) + 1
        while len(alive):
            yield alive, nodes
            depth = len(self.keys) - 1
            longer = lengths[alive] > depth
            alive = alive[longer]
            if len(alive):
                wanted = pack(nodes[longer], tokens[starts[alive] + depth])
                keys, rank = np.unique(wanted, return_inverse=True)
                nodes = (rank + sum(map(len, self.keys))).astype(np.int32)
                self.keys.append(keys)

    def trie(self) -> Trie:
        keys, levels = np.concatenate(self.keys), np.cumsum([0, *map(len, self.keys)])
        return Trie((keys >> 32).astype(np.int32), keys.astype(np.int32), levels.astype(np.int64))


def build_trie(tokens: Array, starts: Array, lengths: Array, symbols: int) -> tuple[Trie, Array]:
    """The trie of the sequences `tokens[start:start + length]`, and each one's node."""
    builder, ends = _Builder(symbols), np.zeros(len(starts), np.int32)
    for alive, nodes in builder.descend(tokens, starts, lengths):
        ends[alive] = nodes
    return builder.trie(), ends
