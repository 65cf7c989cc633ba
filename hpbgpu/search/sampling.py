"""Drawing derivations from a forest, each as often as its posterior probability says.

An n-best list holds near copies of its first entry. Samples vary wherever the forest is in doubt,
so the share of them that has an n-gram estimates that n-gram's posterior in the whole forest.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hpbgpu.core.arrays import Array, offsets_of
from hpbgpu.core.hashing import mix
from hpbgpu.core.jit import Number, inline, kernel
from hpbgpu.search.contract import FIRST_CHILD, SECOND_CHILD
from hpbgpu.search.forest import Derivations, Forest

_NEGLIGIBLE = 1e-4  # an edge with a smaller posterior is never drawn


class Sampling(NamedTuple):
    size: int  # derivations of each sentence
    sharpness: float  # a derivation's probability goes with exp(sharpness × its score)


class _Ways(NamedTuple):
    """Each node's edges that can be drawn, best first."""

    offsets: Array
    edges: Array
    posteriors: Array


def edge_posteriors(forest: Forest, sharpness: float) -> Array:
    """The probability that a sentence's derivation has each edge, by inside and outside sums."""
    nodes, posteriors = forest.nodes, np.zeros(len(forest.edges))
    first_way, next_way = np.zeros(nodes, np.int32), np.zeros(len(forest.edges), np.int32)
    _inside(forest, sharpness, first_way, next_way, np.zeros(nodes), posteriors)
    reached = np.zeros(nodes)
    reached[forest.goals] = 1
    _outside(forest, first_way, next_way, reached, posteriors)
    return posteriors


def sampled_derivations(forest: Forest, sampling: Sampling, deepest: int) -> Derivations:
    """The random numbers are fixed, and a node's edges are taken in the order of their scores.
    So a sentence's samples depend on neither its batch nor the order in which edges were found."""
    posteriors = edge_posteriors(forest, sampling.sharpness)
    edges = np.flatnonzero(posteriors >= _NEGLIGIBLE)
    heads = edges.copy()
    heads[edges >= forest.nodes] = forest.heads[edges[edges >= forest.nodes] - forest.nodes]
    edges = edges[np.lexsort((-forest.scores[edges], heads))]
    ways = _Ways(offsets_of(np.bincount(heads, minlength=forest.nodes)), edges, posteriors[edges])
    sentences = np.repeat(np.arange(len(forest.goals)), sampling.size)
    roots, room = np.empty(len(sentences), np.int32), deepest * len(sentences) + 2
    while not _draw(forest, ways, sampling.size, steps := np.zeros((room, 4), np.int32), roots):
        room *= 2
    return Derivations(steps, roots, sentences)


@kernel
def _inside(
    forest: Forest,
    sharpness: float,
    first_way: Array,
    next_way: Array,
    inside: Array,
    shares: Array,
) -> None:
    """Gives each edge its share of its node. `inside` is ln of a node's sum over its best's."""
    nodes = len(first_way)
    for node in range(1, nodes):
        first_way[node] = node
    for way in range(len(forest.heads)):
        head = forest.heads[way]
        next_way[nodes + way], first_way[head] = first_way[head], nodes + way
    for node in range(1, nodes):
        largest, total, edge = -np.inf, 0.0, first_way[node]
        while edge:
            children = forest.edges[edge]
            shares[edge] = inside[children[FIRST_CHILD]] + inside[children[SECOND_CHILD]]
            if edge != node:
                shares[edge] += sharpness * (forest.scores[edge] - forest.scores[node])
            largest, edge = max(largest, shares[edge]), next_way[edge]
        edge = first_way[node]
        while edge:
            shares[edge] = np.exp(shares[edge] - largest)
            total, edge = total + shares[edge], next_way[edge]
        inside[node], edge = largest + np.log(total), first_way[node]
        while edge:
            shares[edge], edge = shares[edge] / total, next_way[edge]


@kernel
def _outside(
    forest: Forest, first_way: Array, next_way: Array, reached: Array, shares: Array
) -> None:
    for node in range(len(reached) - 1, 0, -1):
        edge = first_way[node]
        while edge:
            shares[edge] *= reached[node]
            reached[forest.edges[edge, FIRST_CHILD]] += shares[edge]
            reached[forest.edges[edge, SECOND_CHILD]] += shares[edge]
            edge = next_way[edge]


@inline
def _chosen_edge(ways: _Ways, node: Number, chance: Number) -> Number:
    """`chance` is from 0 to 1. A node whose edges are all negligible gets its best."""
    start, end = ways.offsets[node], ways.offsets[node + 1]
    left, edge = chance * ways.posteriors[start:end].sum(), np.int64(node)
    for way in range(start, end):
        if left >= 0:
            edge, left = ways.edges[way], left - ways.posteriors[way]
    return edge


@kernel
def _draw(forest: Forest, ways: _Ways, count: int, steps: Array, roots: Array) -> bool:
    """A step holds its node until it is given an edge. False if out of room."""
    used = 1
    for sample in range(len(roots)):
        roots[sample], steps[used, 0] = used, forest.goals[sample // count]
        step, used, random = used, used + 1, mix(1, sample % count)
        while step < used:
            if used + 3 > len(steps):
                return False
            random = mix(random, 1)
            chance = (random >> 40 & 0xFFFFFF) / 2**24
            steps[step, 0] = edge = _chosen_edge(ways, steps[step, 0], chance)
            for child in (FIRST_CHILD, SECOND_CHILD):
                if forest.edges[edge, child]:
                    steps[step, child], steps[used, 0] = used, forest.edges[edge, child]
                    used += 1
            step += 1
    return True
