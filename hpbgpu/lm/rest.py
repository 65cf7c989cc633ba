"""Rest costs: better guesses for a piece's first words, whose history is not yet known.

A smoothed model's lower orders are made for the case that a longer n-gram was *not* found, so
they guess badly (Heafield, Koehn and Lavie, 2012). The right guess averages over histories,
and that follows from how often the model itself would write each n-gram.
"""

from __future__ import annotations

import numpy as np

from hpbgpu.core.arrays import Array
from hpbgpu.lm.ngrams import Ngrams
from hpbgpu.text.vocabulary import BEGIN, END

_ITERATIONS = 6
_LARGEST = 4.0  # natural logs; a model from elsewhere need not be normalised
_TINY = 1e-30


def rest_costs(model: Ngrams, suffix: Array) -> Array:
    """For each n-gram, ln P(last word | the others) over all histories, less its listed value."""
    trie = model.trie
    prob = np.exp(np.clip(model.log_prob, -60, 0), dtype=np.float64)
    backoff = np.exp(np.clip(model.backoff, -60, 5), dtype=np.float64)
    prob[1 + BEGIN] = 0
    excess = prob - backoff[trie.parent] * prob[suffix]  # over what backing off would give

    def shorten(amounts: Array, depth: int) -> Array:
        """Sum one level's amounts onto its suffixes."""
        below = trie.level(depth - 1)
        return np.bincount(
            suffix[trie.level(depth)] - below.start, amounts, below.stop - below.start
        )

    frequency = np.zeros(trie.size)
    frequency[trie.level(1)] = prob[trie.level(1)]
    for _ in range(_ITERATIONS + trie.deepest):
        frequency /= max(frequency[trie.level(1)].sum(), _TINY)
        frequency[0], frequency[1 + BEGIN], frequency[1 + END] = 1, frequency[1 + END], 0
        # How often each context is consulted, at once or after backing off from a longer one.
        history, consulted = frequency, frequency.copy()
        for depth in range(trie.deepest - 1, 0, -1):
            here = trie.level(depth)
            consulted[trie.level(depth - 1)] += shorten(
                backoff[here] * consulted[here] - history[here], depth
            )
        frequency, longer = consulted[trie.parent] * prob, np.zeros(trie.size)
        for depth in range(trie.deepest, 1, -1):
            here = trie.level(depth)
            gained = longer[here] + consulted[trie.parent[here]] * excess[here]
            longer[trie.level(depth - 1)] = shorten(gained, depth)
        frequency = np.maximum(frequency + longer, 0)
    listed = np.maximum(history[trie.parent] * prob, _TINY)
    return np.clip(np.log(np.maximum(frequency, _TINY) / listed), -_LARGEST, _LARGEST)
