"""A back-off model as a trie: what estimation makes and an ARPA file holds."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hpbgpu.core.arrays import Array, Ragged, ranges
from hpbgpu.core.trie import Trie, build_trie
from hpbgpu.text.vocabulary import UNKNOWN

# KenLM's convention for a model that does not list <unk>.
MISSING_WORD_LOG_PROB = -100 * np.log(10)


class Ngrams(NamedTuple):
    """Every prefix and suffix of an n-gram is in the trie too. Values are natural logs."""

    trie: Trie
    log_prob: Array  # (nodes,) float32: the last word, given the others
    backoff: Array  # (nodes,) float32


def from_listing(listed: Ragged, log_prob: Array, backoff: Array, words: int) -> Ngrams:
    """Build a model from n-grams in any order, adding those that pruning left out."""
    starts, lengths = listed.offsets[:-1], listed.lengths
    trie, nodes = build_trie(listed.values, starts, lengths, words)
    suffix = trie.suffixes()
    if np.any(suffix < 0):
        tails = ranges(starts, lengths)
        trie, nodes = build_trie(
            listed.values, tails, np.repeat(listed.offsets[1:], lengths) - tails, words
        )
        nodes, suffix = nodes[starts], trie.suffixes()

    model = Ngrams(trie, np.full(trie.size, np.nan, np.float32), np.zeros(trie.size, np.float32))
    likeliest_last = np.argsort(log_prob, kind="stable")  # it wins if an n-gram is listed twice
    model.log_prob[nodes[likeliest_last]] = log_prob[likeliest_last]
    model.backoff[nodes[likeliest_last]] = backoff[likeliest_last]
    model.log_prob[0] = 0
    unigrams = model.log_prob[trie.level(1)]
    unknown = MISSING_WORD_LOG_PROB if np.isnan(unigrams[UNKNOWN]) else unigrams[UNKNOWN]
    unigrams[np.isnan(unigrams)] = unknown
    for depth in range(2, trie.deepest + 1):
        added = np.flatnonzero(np.isnan(model.log_prob[trie.level(depth)])) + trie.levels[depth]
        model.log_prob[added] = model.backoff[trie.parent[added]] + model.log_prob[suffix[added]]
    return model
