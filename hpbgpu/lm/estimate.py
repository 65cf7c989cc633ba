"""Interpolated modified Kneser-Ney estimation (Chen and Goodman, 1998)."""

from __future__ import annotations

import numpy as np

from hpbgpu.core.arrays import Array, Ragged
from hpbgpu.core.progress import log, progress
from hpbgpu.core.trie import index_substrings
from hpbgpu.lm.ngrams import Ngrams
from hpbgpu.text.vocabulary import BEGIN, with_marks

FALLBACK_DISCOUNTS = (0.5, 1.0, 1.5)


def estimate(text: Ragged, words: int, order: int) -> Ngrams:
    """Estimate from sentences of word ids below `words`."""
    trie, nodes = index_substrings(with_marks(text), order, words)
    suffix = trie.suffixes()

    # Lower orders count distinct preceding words, unless nothing can precede them.
    seen = np.bincount(nodes.reshape(-1), minlength=trie.size)
    preceded = np.bincount(suffix, minlength=trie.size)
    counts = np.where((trie.depths() == order) | (trie.first_symbols() == BEGIN), seen, preceded)
    counts[1 + BEGIN] = 0

    prob, spare = np.ones(trie.size), np.ones(trie.size)
    prob[0] = 1 / (np.count_nonzero(counts[trie.level(1)]) + 1)  # uniform, with <unk>
    for depth in progress(range(1, trie.deepest + 1), "n-gram orders"):
        here, above = trie.level(depth), trie.level(depth - 1)
        count, context = counts[here], trie.parent[here] - above.start
        discount = _discounts(count, depth)[np.minimum(count, 3)]
        total = np.bincount(context, count, above.stop - above.start)
        np.divide(np.bincount(context, discount, len(total)), total, spare[above], where=total > 0)
        prob[here] = (count - discount) / total[context]
        prob[here] += spare[above][context] * prob[suffix[here]]
    prob[0] = spare[0] = prob[1 + BEGIN] = 1
    return Ngrams(trie, np.log(prob).astype(np.float32), np.log(spare).astype(np.float32))


def _discounts(counts: Array, order: int) -> Array:
    """What to take from counts of 0, 1, 2, and 3 or more."""
    frequency = np.bincount(np.minimum(counts, 5), minlength=6)[1:5].astype(np.float64)
    if np.all(frequency[:3] > 0):
        count = np.arange(1, 4)
        scale = frequency[0] / (frequency[0] + 2 * frequency[1])
        discounts = count - (count + 1) * scale * frequency[1:] / frequency[:3]
        if np.all(discounts > 0):
            return np.array([0, *discounts])
    log.warning(
        "The text is too small or too regular to estimate %d-gram discounts; using 0.5, 1 and 1.5.",
        order,
    )
    return np.array([0, *FALLBACK_DISCOUNTS])
