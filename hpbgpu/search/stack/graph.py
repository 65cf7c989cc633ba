"""A batch of lattices as one graph, and the paths in it that the table can translate."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hpbgpu.core.arrays import Array, Ragged, offsets_of
from hpbgpu.core.jit import kernel
from hpbgpu.grammar.lookup import SourceSides, child
from hpbgpu.grammar.table import RuleTable
from hpbgpu.text.lattice import Lattice

# A lattice can spell one phrase in exponentially many ways. Past this many paths from one
# node, only single arcs are added.
MOST_PATHS_A_NODE = 10_000
_SIDE, _NEXT_ARC = range(2)  # the columns of the walk's stack


class Graph(NamedTuple):
    """Nodes are numbered through the batch, and an arc is a token between its lattice's marks."""

    nodes: Array  # (lattices + 1,): each lattice's first node
    level: Array  # (nodes,) int32: the most words on a path to it
    first_arc: Array  # (nodes,) int32
    end_arc: Array
    arriving: Array  # (nodes,) int32: an arc that ends there, or the start mark
    words: Array  # (tokens,) int32
    starts: Array  # (tokens,) int32
    ends: Array
    positions: Array
    contiguous: Array  # (tokens,) bool

    @classmethod
    def of(cls, lattices: Sequence[Lattice], marked: Ragged) -> Graph:
        nodes = offsets_of([lattice.nodes for lattice in lattices])
        owner, arcs = marked.owners(), arc_tokens(marked)
        starts, ends, positions = np.zeros((3, len(owner)), np.int32)
        starts[arcs] = np.concatenate([lattice.starts for lattice in lattices])
        ends[arcs] = np.concatenate([lattice.ends for lattice in lattices])
        positions[arcs] = np.concatenate([lattice.positions for lattice in lattices])
        starts += nodes[owner]
        ends += nodes[owner]

        leaving = np.bincount(starts[arcs], minlength=nodes[-1])
        marks = 2 * np.repeat(np.arange(len(lattices)), np.diff(nodes)) + 1
        first_arc = (offsets_of(leaving)[:-1] + marks).astype(np.int32)
        arriving = np.empty(nodes[-1], np.int32)
        arriving[nodes[:-1]], arriving[ends[arcs]] = marked.offsets[:-1], arcs
        level = np.zeros(nodes[-1], np.int32)
        _levels(starts[arcs], ends[arcs], level)
        contiguous = np.array([lattice.contiguous for lattice in lattices])[owner]
        end_arc = (first_arc + leaving).astype(np.int32)
        arrays = marked.values, starts, ends, positions, contiguous
        return cls(nodes, level, first_arc, end_arc, arriving, *arrays)

    @property
    def finals(self) -> Array:
        return self.nodes[1:] - 1


def arc_tokens(marked: Ragged) -> Array:
    is_arc = np.ones(len(marked.values), np.bool_)
    is_arc[marked.offsets[:-1]] = is_arc[marked.offsets[1:] - 1] = False
    return np.flatnonzero(is_arc)


@kernel
def _levels(starts: Array, ends: Array, level: Array) -> None:
    for arc in range(len(starts)):
        level[ends[arc]] = max(level[ends[arc]], level[starts[arc]] + 1)


def find_paths(table: RuleTable, graph: Graph, longest: int) -> tuple[Array, Array]:
    """Each path's node in the source trie, and its tokens, (paths, longest) padded with -1."""
    stack, room = np.empty((longest, 2), np.int64), 4 * len(graph.words)
    while True:
        sides, tokens = np.empty(room, np.int64), np.full((room, longest), -1, np.int32)
        count = _walk(SourceSides.of(table), graph, stack, sides, tokens)
        if count <= room:
            return sides[:count], tokens[:count]
        room = count


@kernel
def _walk(trie: SourceSides, graph: Graph, stack: Array, sides: Array, tokens: Array) -> int:
    count = 0
    for start in range(len(graph.level)):
        depth, steps = 0, 0
        stack[0, _NEXT_ARC] = graph.first_arc[start]
        while depth >= 0:
            previous = stack[depth - 1, _NEXT_ARC] - 1 if depth else 0
            arc = stack[depth, _NEXT_ARC]
            if arc == graph.end_arc[graph.ends[previous] if depth else start]:
                depth -= 1
                continue
            stack[depth, _NEXT_ARC] += 1
            side = 1 + np.int64(graph.words[arc])
            if depth:
                apart = graph.positions[arc] != graph.positions[previous] + 1
                if (apart and graph.contiguous[arc]) or steps >= MOST_PATHS_A_NODE:
                    continue
                side = child(trie, stack[depth - 1, _SIDE], graph.words[arc])
                if not side:
                    continue
            stack[depth, _SIDE], steps = side, steps + 1
            if trie.first_rule[side] < trie.first_rule[side + 1]:
                if count < len(sides):
                    sides[count] = side
                    for word in range(depth + 1):
                        tokens[count, word] = stack[word, _NEXT_ARC] - 1
                count += 1
            if depth + 1 < len(stack):
                depth += 1
                stack[depth, _NEXT_ARC] = graph.first_arc[graph.ends[arc]]
    return count
