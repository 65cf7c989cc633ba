"""Reading a set of n-grams from left to right, a word at a time.

`table.py` gives a text's total, but not each word's share, which some features need. The state
of a walk is the longest known n-gram that ends the text and can be a context; 0 at the start.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hpbgpu.core.arrays import Array, check_array, require
from hpbgpu.core.hashing import check_perfect_table, perfect_table, slot_of
from hpbgpu.core.jit import Number, inline
from hpbgpu.core.trie import Trie, pack


class Walk(NamedTuple):
    """Nodes are a trie's, so word `w` alone is node `1 + w`, and states come before the rest."""

    pilots: Array
    slots: Array  # as in `NgramTable`: context node and word -> node << 2, in the low 32 bits
    contexts: Array  # (states, order - 1) int32: a state's suffixes, shortest first, then -1

    @classmethod
    def of(cls, trie: Trie, order: int) -> Walk:
        """Every suffix of an n-gram must be in the trie too."""
        longer, suffix = slice(int(trie.levels[2]), trie.size), trie.suffixes()
        keys = pack(trie.parent[longer], trie.symbol[longer])
        deepest = min(order - 1, trie.deepest)
        contexts = np.full((trie.levels[deepest + 1], order - 1), -1, np.int32)
        for depth in range(1, deepest + 1):
            here = trie.level(depth)
            contexts[here] = contexts[suffix[here]]
            contexts[here, depth - 1] = np.arange(here.start, here.stop)
        return cls(*perfect_table(keys, np.arange(longer.start, longer.stop) << 2), contexts)

    def check(self, words: int, nodes: int) -> None:
        check_perfect_table(self.pilots, self.slots)
        check_array("contexts", self.contexts, np.int32, (None, None), (-1, len(self.contexts)))
        require(words < len(self.contexts) <= nodes, "n-gram contexts do not fit their words")
        require((self.slots[:, 1] & 0xFFFFFFFF).max() >> 2 < nodes, "an n-gram is lost")


@inline
def extended(walk: Walk, context: Number, word: Number) -> Number:
    """The node of `context` and then `word`, or 0."""
    key = (np.int64(context) << 32) + word
    slot = walk.slots[np.uint64(slot_of(walk.pilots, len(walk.slots), key))]
    return (slot[1] & 0xFFFFFFFF) >> 2 if slot[0] == key else 0
