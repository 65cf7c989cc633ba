"""The table of `table.py` in 8 bytes an n-gram, for a model that was estimated from a text.

Each of its n-grams occurs in that text, so an entry holds a place there instead of words. A node
is the number of an entry: 0 is the empty n-gram, `1 + w` is word `w`, and the rest are the slots
of a perfect hash table, whose keys are hashes of the words. Look-ups are checked against the
text, so they are exact. Scores are rounded to `STEP`, and the guesses, which cancel, more coarsely.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hpbgpu.core.arrays import Array, check_array, require
from hpbgpu.core.hashing import PILOT_MULTIPLIER
from hpbgpu.core.parts import Part
from hpbgpu.lm.table import CHECKED_AT_ONCE, UNIT, NgramTable, check_fragments

BASE = PILOT_MULTIPLIER  # the key of some words and then `w` is their key × BASE + 1 + w
# An entry's low 32 bits are its place in the text, under as much of its key's hash as fits. These
# are the first bits of the other fields. The gain and the left guess have signs.
LENGTH, FLAGS, RIGHT_GUESS, LEFT_GUESS, GAIN = 32, 36, 38, 45, 52
LENGTH_MASK, GUESS_BITS = 15, 7
GAIN_SHIFT, GUESS_SHIFT = 14, 17  # a stored number is in units of UNIT << this
STEP = UNIT * 2**GAIN_SHIFT  # 1/64 of a natural log
MOST_TOKENS = 2**31 - 1


class PackedTable(NamedTuple):
    pilots: Array
    entries: Array  # (nodes,) int64
    text: Array  # uint16, or int32 for more symbols: each symbol once, then the marked sentences
    sizes: Array  # (3,) int64: the first hashed node; order - 1; the mask of an entry's place
    words: Array  # as in `NgramTable`

    @property
    def reach(self) -> int:
        return int(self.sizes[1])

    def check(self, words: int) -> None:
        check_array("pilots", self.pilots, np.int16, (None,))
        check_array("n-grams", self.entries, np.int64, (None,))
        check_array("n-gram sizes", self.sizes, np.int64, (3,), (1, 2**32))
        first, reach, mask = self.sizes.tolist()
        whole = len(self.pilots) > 0 and first < len(self.entries) and reach < LENGTH_MASK
        require(whole, "the n-gram table is cut off")
        check_array("n-gram text", self.text, text_type(first - 1), (None,), (0, first - 1))
        self.check_fragments(self.words, words)
        for entries in np.array_split(self.entries, len(self.entries) // CHECKED_AT_ONCE + 1):
            ends = (entries & mask) + (entries >> LENGTH & LENGTH_MASK)
            require(ends.max() <= len(self.text), "an n-gram is outside its text")

    def check_fragments(self, fragments: Array, count: int) -> None:
        check_fragments(fragments, count, len(self.entries))


Table = NgramTable | PackedTable


def text_type(symbols: int) -> type:
    return np.uint16 if symbols <= 2**16 else np.int32


def stored_table(part: Part) -> Table:
    """A part's "table", of either kind."""
    if "table.entries" in part.arrays:
        return part.record("table", PackedTable)
    return part.record("table", NgramTable)
