"""Forests cut down to their best edges, with all that a tuner needs and nothing of the decoder."""

from __future__ import annotations

from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from hpbgpu.core.arrays import Array, Ragged, offsets_of
from hpbgpu.core.jit import kernel
from hpbgpu.search.contract import FIRST_CHILD, RULE, SECOND_CHILD
from hpbgpu.search.forest import Derivations, Forest, tours

RUNS = 3  # of words in a rule, around its children


class ScoredForest(NamedTuple):
    """One batch's. Children come before their parents, and node 0 stands for "no child"."""

    edges: Array  # (edges, 4) int32, as in `Forest`; by head, each head's best first
    first_edge: Array  # (nodes + 1,)
    values: Array  # (edges, features) float32
    words: Ragged  # row `RUNS * rule + run`
    goals: Array
    deepest: int  # the most edges from a goal to a leaf

    @classmethod
    def of(
        cls,
        forest: Forest,
        sizes: Array,
        values_of: Callable[[Array], Array],
        words_of: Callable[[Array], Ragged],
    ) -> ScoredForest:
        """Keeps the edges on each sentence's best derivations, at most its one of `sizes`.

        `values_of` takes rows of edges. `words_of` takes rules, and gives each one's runs.
        """
        heads = np.concatenate([np.arange(forest.nodes), forest.heads])
        kept, deepest = _best_edges(forest, heads, sizes)
        edges, nodes = forest.edges.take(kept, axis=0), kept[kept < forest.nodes]
        values = values_of(edges)
        rules, edges[:, RULE] = np.unique(edges[:, RULE], return_inverse=True)
        number = np.zeros(forest.nodes, np.int32)
        number[nodes] = np.arange(len(nodes))
        edges[:, FIRST_CHILD : SECOND_CHILD + 1] = number[edges[:, FIRST_CHILD : SECOND_CHILD + 1]]
        first_edge = offsets_of(np.bincount(number[heads[kept]]))
        return cls(edges, first_edge, values, words_of(rules), number[forest.goals], deepest)

    def best(self) -> Derivations:
        """The decoder's own choices."""
        steps = self.edges[self.first_edge[:-1]]
        steps[:, 0] = self.first_edge[:-1]
        return Derivations(steps, self.goals, np.arange(len(self.goals)))

    def read(self, derivations: Derivations) -> tuple[Ragged, Ragged]:
        """Each derivation's words, and its edges."""
        visits = tours(derivations, self.deepest)
        edge, run = visits.values.T
        runs, entered = self.words.take(RUNS * self.edges[edge, RULE] + run), run == 0
        words = Ragged(runs.values, runs.offsets[visits.offsets])
        return words, Ragged(edge[entered], offsets_of(entered)[visits.offsets])


def _best_edges(forest: Forest, heads: Array, sizes: Array) -> tuple[Array, int]:
    """The edges to keep, by head, and the forest's depth. An edge's *slack* is how far the best
    derivation through it falls short of the best of all; those within any bound form a forest."""
    ways = Ragged.from_lengths(np.argsort(heads, kind="stable"), np.bincount(heads))
    slack, (sentence, depth) = np.full(len(heads), np.inf), np.zeros((2, forest.nodes), np.int64)
    slack[forest.goals], sentence[forest.goals] = 0, np.arange(len(forest.goals))
    _find_slack(forest, ways, slack, sentence, depth)
    slack[0] = np.inf
    useful = ways.values[np.isfinite(slack[ways.values])]
    owner, slack = sentence[heads[useful]], slack[useful]
    grouped = slack[np.argsort(owner, kind="stable")]
    spans = zip(pairwise(offsets_of(np.bincount(owner))), sizes, strict=True)
    bounds = [
        np.partition(grouped[first:end], size)[size] if size < end - first else np.inf
        for (first, end), size in spans
    ]
    # Ties are cut off together, but never the best derivation.
    kept = useful[(slack < np.array(bounds)[owner]) | (slack == 0)]
    return np.append(0, kept), int(depth.max())


@kernel
def _find_slack(forest: Forest, ways: Ragged, slack: Array, sentence: Array, depth: Array) -> None:
    """A node's slack is that of its best edge, which has the node's own number."""
    for node in range(len(depth) - 1, 0, -1):
        if slack[node] == np.inf:
            continue
        for edge in ways.values[ways.offsets[node] : ways.offsets[node + 1]]:
            slack[edge] = slack[node] + max(forest.scores[node] - forest.scores[edge], 0.0)
            for column in (FIRST_CHILD, SECOND_CHILD):
                child = forest.edges[edge, column]
                slack[child], sentence[child] = min(slack[child], slack[edge]), sentence[node]
                depth[child] = max(depth[child], depth[node] + 1)
