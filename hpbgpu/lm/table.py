"""The language model as the decoder reads it, with exact scores. `packed.py` has a smaller form.

A back-off model's score of a sentence is a plain sum over the sentence's substrings that
the model lists. Each adds its *gain*: its log probability, less what backing off would have
given, plus its own back-off weight. So joining two fragments of text adds the gains of the
n-grams that cross the seam, and nothing else changes.

A fragment's state is two numbers, `node << 1 | closed`. The left node is the longest prefix
that some n-gram extends to the left, and the right node likewise. A fragment is *open* while
it is one such n-gram as a whole. The empty fragment is (0, 0).

Scores are integers in units of `UNIT` natural logs, so they don't depend on bracketing.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hpbgpu.core.arrays import Array, check_array, require
from hpbgpu.core.hashing import check_perfect_table

UNIT = 2.0**-20
EXTENDS_LEFT, EXTENDS_RIGHT = 1, 2
LOWEST_LOG = -240.0  # below log10 = -100; keeps gains within 32 bits
CHECKED_AT_ONCE = 2**20


class NgramTable(NamedTuple):
    pilots: Array
    # Key: context node and word. Payload: gain << 32 | node << 2 | EXTENDS_*.
    slots: Array
    # (state nodes, 2 * reach + 2) int32, for reach = order - 1. The node's suffixes, shortest
    # first; its words; both padded with -1; then what the unseen left and right neighbours
    # are expected to add. Scores include those two, and joining takes them back.
    states: Array
    words: Array  # (vocabulary, 3) int64: each word as a fragment: left, right, score

    @property
    def reach(self) -> int:
        return int(self.states.shape[1]) // 2 - 1

    def check(self, words: int) -> None:
        check_perfect_table(self.pilots, self.slots)
        check_array("n-gram states", self.states, np.int32, (None, None))
        require(self.reach >= 1 and self.states.shape[1] % 2 == 0, "n-gram states are cut off")
        self.check_fragments(self.words, words)
        for slots in np.array_split(self.slots, len(self.slots) // CHECKED_AT_ONCE + 1):
            entries = slots[:, 1] & 0xFFFFFFFF
            nodes = entries[entries & 3 != 0] >> 2
            check_array("n-gram nodes", nodes, np.int64, (None,), (0, len(self.states)))

    def check_fragments(self, fragments: Array, count: int) -> None:
        check_fragments(fragments, count, len(self.states))


def check_fragments(fragments: Array, count: int, states: int) -> None:
    check_array("pieces", fragments, np.int64, (count, 3))
    check_array("piece states", fragments[:, :2], np.int64, (count, 2), (0, 2 * states))
