"""Distances and future scores between the nodes of a lattice.

Within a distortion limit only near pairs can bound a gap, so a node's row reaches back just as
far as a jump can. The last node's row is whole.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hpbgpu.core.arrays import Array, offsets_of
from hpbgpu.core.jit import Number, inline, kernel
from hpbgpu.grammar.blocks import SWAP
from hpbgpu.search.stack.graph import Graph
from hpbgpu.search.stack.options import END, START, Options

TOO_FAR = 2**30


class Between(NamedTuple):
    """The pair of nodes a <= b is at `row[b] + a`, if a is at least `nearest[b]`."""

    farthest: Array  # (nodes,): no node past it lies within the limit
    nearest: Array
    row: Array
    future: Array  # float32: the best estimate for translating from a to b; -inf if none can
    distance: Array  # int32: the fewest words from a to b


class _Leaving(NamedTuple):
    """The paths that leave each node."""

    offsets: Array
    ends: Array
    best: Array  # (paths,)
    swapped: Array  # (paths,): the best as the second of two swapped phrases


@inline
def future(between: Between, start: Number, end: Number) -> Number:
    return np.float64(between.future[np.uint64(between.row[np.uint64(end)] + start)])


@inline
def distance(between: Between, one: Number, other: Number) -> Number:
    low, high = min(one, other), np.uint64(max(one, other))
    if low < between.nearest[high]:
        return TOO_FAR
    return np.int64(between.distance[np.uint64(between.row[high] + low)])


def measure(graph: Graph, options: Options, limit: int, swaps: bool) -> Between:
    """With `swaps`, a gap before the last covered word takes one phrase that may swap."""
    node = np.arange(len(graph.level))
    farthest = node.copy()
    _reach(graph, limit, farthest)
    np.maximum.accumulate(farthest, out=farthest)
    nearest = np.searchsorted(farthest, node)
    nearest[graph.finals] = graph.nodes[:-1]
    offsets = offsets_of(node - nearest + 1)
    tables = np.empty(offsets[-1], np.float32), np.empty(offsets[-1], np.int32)
    between = Between(farthest, nearest, offsets[:-1] - nearest, *tables)

    order = np.argsort(options.routes[:, START], kind="stable")
    estimates = options.best_estimates()[order]
    leaving = _Leaving(
        offsets_of(np.bincount(options.routes[:, START], minlength=len(node))),
        options.routes[order, END],
        estimates.max(1, initial=-np.inf),
        np.ascontiguousarray(estimates[:, SWAP]),
    )
    _fill(graph, leaving, swaps, between)
    return between


@kernel
def _reach(graph: Graph, limit: int, farthest: Array) -> None:
    for _ in range(limit):
        for node in range(len(farthest)):  # later nodes still hold the last round's
            for arc in range(graph.first_arc[node], graph.end_arc[node]):
                farthest[node] = max(farthest[node], farthest[graph.ends[arc]])


@kernel
def _fill(graph: Graph, leaving: _Leaving, swaps: bool, between: Between) -> None:
    for end in range(len(between.row)):
        row, one_phrase = between.row[end], swaps and graph.first_arc[end] < graph.end_arc[end]
        between.future[row + end], between.distance[row + end] = 0, 0
        for start in range(end - 1, between.nearest[end] - 1, -1):
            best, fewest = -np.inf, TOO_FAR
            for path in range(leaving.offsets[start], leaving.offsets[start + 1]):
                if one_phrase and leaving.ends[path] == end:
                    best = max(best, leaving.swapped[path])
                elif not one_phrase and leaving.ends[path] <= end:
                    best = max(best, leaving.best[path] + between.future[row + leaving.ends[path]])
            for arc in range(graph.first_arc[start], graph.end_arc[start]):
                if graph.ends[arc] <= end:
                    fewest = min(fewest, between.distance[row + graph.ends[arc]] + 1)
            between.future[row + start], between.distance[row + start] = best, fewest
