"""Rest costs: better guesses for a fragment's first words, whose history is not yet known.

A smoothed model's lower orders are made for the case that a longer n-gram was *not* found, so
they guess badly (Heafield, Koehn and Lavie, 2012). The right guess averages over histories,
and that follows from how often the model itself would write each n-gram.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from hpbgpu.core.arrays import Array
from hpbgpu.core.streaming.workspace import IN_MEMORY, Workspace
from hpbgpu.lm.estimate import NODE_BYTES
from hpbgpu.lm.ngrams import Ngrams
from hpbgpu.text.vocabulary import BEGIN, END

_ITERATIONS = 6
_LARGEST = 4.0  # natural logs; a model from elsewhere need not be normalised
_TINY = 1e-30


def rest_costs(model: Ngrams, suffix: Array, workspace: Workspace = IN_MEMORY) -> Array:
    """For each n-gram, ln P(last word | the others) over all histories, less its listed value."""
    trie, parent = model.trie, model.trie.parent
    prob, backoff, excess, frequency, history, consulted, sums = (
        workspace.zeros(trie.size, np.float64) for _ in range(7)
    )

    def blocks(depth: int | None = None) -> Iterator[slice]:
        return workspace.blocks(trie.size if depth is None else trie.level(depth), NODE_BYTES)

    def clear_sums(depth: int) -> None:
        for here in blocks(depth):
            sums[here] = 0

    for here in blocks():
        prob[here] = np.exp(np.clip(model.log_prob[here], -60, 0), dtype=np.float64)
        backoff[here] = np.exp(np.clip(model.backoff[here], -60, 5), dtype=np.float64)
    prob[1 + BEGIN] = 0
    for here in blocks():
        backed_off = workspace.take(backoff, parent[here]) * workspace.take(prob, suffix[here])
        excess[here] = prob[here] - backed_off

    frequency[trie.level(1)] = prob[trie.level(1)]
    contexts = slice(0, int(trie.levels[max(trie.deepest, 2)]))
    for _ in range(_ITERATIONS + trie.deepest):
        scale = max(frequency[trie.level(1)].sum(), _TINY)
        for here in workspace.blocks(contexts, NODE_BYTES):
            consulted[here] = history[here] = frequency[here] / scale
        for frequencies in (history, consulted):
            frequencies[0], frequencies[1 + BEGIN], frequencies[1 + END] = (
                1,
                frequencies[1 + END],
                0,
            )
        # How often each context is consulted, at once or after backing off from a longer one.
        for depth in range(trie.deepest - 1, 0, -1):
            clear_sums(depth - 1)
            for here in blocks(depth):
                workspace.add(sums, suffix[here], backoff[here] * consulted[here] - history[here])
            for here in blocks(depth - 1):
                consulted[here] += sums[here]
        # From here, `sums` is what an n-gram gains as the end of longer ones.
        for depth in range(trie.deepest, 0, -1):
            clear_sums(depth - 1)
            for here in blocks(depth):
                asked = workspace.take(consulted, parent[here])
                frequency[here] = np.maximum(asked * prob[here] + sums[here], 0)
                if depth > 1:
                    workspace.add(sums, suffix[here], sums[here] + asked * excess[here])

    costs = excess  # which is needed no more
    for here in blocks():
        listed = np.maximum(workspace.take(history, parent[here]) * prob[here], _TINY)
        ratios = np.maximum(frequency[here], _TINY) / listed
        costs[here] = np.clip(np.log(ratios), -_LARGEST, _LARGEST)
    return costs
