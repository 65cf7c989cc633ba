"""The language model as the decoder reads it.

A back-off model's score of a sentence is a plain sum over the sentence's substrings that
the model lists. Each adds its *gain*: its log probability, less what backing off would have
given, plus its own back-off weight. So joining two pieces of text adds the gains of the
n-grams that cross the seam, and nothing else changes.

A piece's state is two numbers, `node << 1 | closed`. The left node is the longest prefix
that some n-gram extends to the left, and the right node likewise. A piece is *open* while
it is one such n-gram as a whole. The empty piece is (0, 0).

Scores are integers in units of `UNIT` natural logs, so they don't depend on bracketing.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hpbgpu.core.arrays import Array, check_array, require
from hpbgpu.core.hashing import check_perfect_table, perfect_table
from hpbgpu.core.trie import pack
from hpbgpu.lm.ngrams import Ngrams
from hpbgpu.lm.rest import rest_costs
from hpbgpu.text.vocabulary import BEGIN, END

UNIT = 2.0**-20
EXTENDS_LEFT, EXTENDS_RIGHT = 1, 2
LOWEST_LOG = -240.0  # below log10 = -100; keeps gains within 32 bits


class NgramTable(NamedTuple):
    pilots: Array
    # Key: context node and word. Payload: gain << 32 | node << 2 | EXTENDS_*.
    slots: Array
    # (state nodes, 2 * reach + 2) int32, for reach = order - 1. The node's suffixes, shortest
    # first; its words; both padded with -1; then what the unseen left and right neighbours
    # are expected to add. Scores include those two, and joining takes them back.
    states: Array
    words: Array  # (vocabulary, 3) int64: each word as a piece: left, right, score

    @property
    def reach(self) -> int:
        return int(self.states.shape[1]) // 2 - 1

    def check(self, words: int) -> None:
        check_perfect_table(self.pilots, self.slots)
        check_array("n-gram states", self.states, np.int32, (None, None))
        require(self.reach >= 1 and self.states.shape[1] % 2 == 0, "n-gram states are cut off")
        self.check_pieces(self.words, words)
        entries = self.slots[:, 1] & 0xFFFFFFFF
        nodes = entries[entries & 3 != 0] >> 2
        check_array("n-gram nodes", nodes, np.int64, (None,), (0, len(self.states)))

    def check_pieces(self, pieces: Array, count: int) -> None:
        check_array("pieces", pieces, np.int64, (count, 3))
        check_array("piece states", pieces[:, :2], np.int64, (count, 2), (0, 2 * len(self.states)))


def compile_table(model: Ngrams) -> NgramTable:
    trie = model.trie
    suffix, first = trie.suffixes(), trie.first_symbols()
    longer = slice(int(trie.levels[2]), trie.size)
    log_prob = np.clip(model.log_prob.astype(np.float64), LOWEST_LOG, -LOWEST_LOG)
    backoff = np.clip(model.backoff.astype(np.float64), LOWEST_LOG, -LOWEST_LOG)
    log_prob[1 + BEGIN] = 0  # context only
    backoff[trie.symbol == END] = backoff[0] = backoff[trie.level(trie.deepest)] = 0
    gain = _units(log_prob + backoff - backoff[trie.parent] - log_prob[suffix])

    flags = np.zeros(trie.size, np.int64)
    flags[suffix[longer]] |= EXTENDS_LEFT
    flags[trie.parent[longer]] |= EXTENDS_RIGHT
    flags[first == BEGIN] &= ~EXTENDS_LEFT
    flags[trie.symbol == END] &= ~EXTENDS_RIGHT
    payloads = (gain << 32) | (np.arange(trie.size) << 2) | flags
    pilots, slots = perfect_table(pack(trie.parent[longer], trie.symbol[longer]), payloads[longer])

    reach = max(trie.deepest - 1, 1)
    states = np.full((trie.levels[reach + 1], 2 * reach + 2), -1, np.int32)
    states[:, -2:] = 0
    rest = _units(rest_costs(model, suffix))
    for depth in range(1, reach + 1):
        here = trie.level(depth)
        states[here, :reach] = states[suffix[here], :reach]
        states[here, depth - 1] = np.arange(here.start, here.stop)
        states[here, reach:-2] = states[trie.parent[here], reach:-2]
        states[here, reach + depth - 1] = trie.symbol[here]
        states[here, -2] = states[trie.parent[here], -2] + rest[here]
        # Gains charge back-off weights early; a likely next word will refund them.
        states[here, -1] = states[suffix[here], -1] - _units(backoff[here])

    node = np.arange(1, trie.levels[2])
    left = np.where(flags[node] & EXTENDS_LEFT, node, 0)
    right = np.where(flags[node] & EXTENDS_RIGHT, node, 0)
    closed = flags[node] != EXTENDS_LEFT | EXTENDS_RIGHT
    score = gain[node] + states[left, -2] + states[right, -1]
    words = np.stack([left << 1 | closed, right << 1 | closed, score], axis=1)
    return NgramTable(pilots, slots, states, words)


def _units(log_values: Array) -> Array:
    return np.rint(log_values / UNIT).astype(np.int64)
