"""Whether each n-gram occurs as often as it should (Germann, 2012, section 2.5).

A context seen N times is N trials, in each of which a word follows with its relative frequency
p after the context less its first word. If it followed k times, its value is the natural log
of the binomial distribution function: ln P(at most k | N, p).
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from hpbgpu.core.arrays import Array, Ragged, check_array
from hpbgpu.core.jit import Number, inline, kernel
from hpbgpu.core.streaming.trie import grow_substrings
from hpbgpu.core.streaming.workspace import IN_MEMORY
from hpbgpu.lm.walk import Walk
from hpbgpu.text.vocabulary import BEGIN, with_marks

# Values stop here. "the the" would score minus thousands, and drown the feature's other values.
LOWEST = -15.0
_NEGLIGIBLE = 1e-12


class CountTable(NamedTuple):
    walk: Walk
    values: Array  # (nodes,) float32: of the n-grams that occur
    counts: Array  # (states,) float32
    log_misses: Array  # (states,) float32: ln (1 - p); with k = 0, the value is N times this

    @classmethod
    def of(cls, text: Ragged, words: int, order: int) -> CountTable:
        (trie, blocks), _ = grow_substrings(with_marks(text), order, words, IN_MEMORY)
        nodes = np.concatenate([depth.read() for block in blocks for depth in block])
        counts = np.bincount(nodes, minlength=trie.size)
        counts[0] = len(text.values) + text.rows  # all tokens that follow something
        frequency = counts / np.maximum(counts[trie.parent], 1)
        frequency[0] = frequency[1 + BEGIN] = 0
        values = log_cdf(counts, counts[trie.parent], frequency[trie.suffixes()])
        walk = Walk.of(trie, order)
        states = slice(len(walk.contexts))
        log_misses = np.log(np.maximum(1 - frequency[states], math.exp(LOWEST)))
        columns = np.maximum(values, LOWEST), counts[states], log_misses
        return cls(walk, *(column.astype(np.float32) for column in columns))

    def check(self, words: int) -> None:
        self.walk.check(words, len(self.values))
        check_array("n-gram values", self.values, np.float32, (None,))
        for column in (self.counts, self.log_misses):
            check_array("n-gram counts", column, np.float32, (len(self.walk.contexts),))


def log_cdf(successes: Array, trials: Array, chances: Array) -> Array:
    """ln P(at most so many successes) under the binomial distribution."""
    logs = np.zeros(len(trials))
    _log_cdf(successes.astype(np.float64), trials.astype(np.float64), chances, logs)
    return logs


@inline
def _log_tail(last: Number, trials: Number, chance: Number) -> float:
    """ln P(at most `last`), below the mean, where the terms fall ever faster."""
    first = math.lgamma(trials + 1) - math.lgamma(last + 1) - math.lgamma(trials - last + 1)
    first += last * math.log(chance) + (trials - last) * math.log1p(-chance)
    total = term = 1.0
    while last > 0 and term > _NEGLIGIBLE:
        term *= last * (1 - chance) / ((trials - last + 1) * chance)
        total, last = total + term, last - 1
    return first + math.log(total)


@kernel
def _log_cdf(successes: Array, trials: Array, chances: Array, logs: Array) -> None:
    for row in range(len(logs)):
        seen, tried, chance = successes[row], trials[row], chances[row]
        if seen >= tried or chance <= 0:
            continue
        if seen < tried * chance:
            logs[row] = _log_tail(seen, tried, chance) if chance < 1 else -np.inf
        else:  # more successes than this are few failures
            logs[row] = math.log1p(-math.exp(_log_tail(tried - seen - 1, tried, 1 - chance)))
