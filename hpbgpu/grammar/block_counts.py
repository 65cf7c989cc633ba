"""Tillmann's (2004) block counts with orientation."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hpbgpu.align.links import Bitext
from hpbgpu.core.arrays import Array, Ragged, check_array, ranges
from hpbgpu.core.progress import progress
from hpbgpu.core.trie import pack
from hpbgpu.grammar.blocks import (
    SOURCE_END,
    SOURCE_START,
    TARGET_END,
    TARGET_START,
    LinkIndex,
    find_blocks,
)
from hpbgpu.grammar.pairs import PairIndex
from hpbgpu.grammar.table import RuleTable
from hpbgpu.settings.tables import BlockSettings

_CHUNK_PAIRS = 2000


class BlockCounts(NamedTuple):
    """How often each rule came next after a block that adjoins it in the source too."""

    left: Array  # (rules,) int64: N_L, where that block lay to its right
    right: Array  # N_R

    def check(self, rules: int) -> None:
        for counts in self:
            check_array("block counts", counts, np.int64, (rules,), (0, 2**62))


def count_orientations(bitext: Bitext, table: RuleTable, settings: BlockSettings) -> BlockCounts:
    """Count how often each rule of `table` has left and right orientation.

    Any enumerated block can be the predecessor, even one that is too rare for `table`.
    """
    known, rows = PairIndex(table), bitext.source.rows
    counts = np.zeros((2, known.size), np.int64)
    for first in progress(range(0, rows, _CHUNK_PAIRS), "counting orientations"):
        chunk = bitext.take(np.arange(first, min(first + _CHUNK_PAIRS, rows)))
        longest = settings.max_length, settings.max_length
        blocks = find_blocks(LinkIndex.of(chunk), range(chunk.source.rows), longest, settings.loose)
        # Positions count through the chunk, so a sentence's start touches the one before.
        later = blocks[~np.isin(blocks[:, TARGET_START], chunk.target.offsets)]
        for later_edge, earlier_edge, total in zip(
            (SOURCE_END, SOURCE_START), (SOURCE_START, SOURCE_END), counts, strict=True
        ):
            corners = pack(blocks[:, TARGET_END], blocks[:, earlier_edge])
            met = later[np.isin(pack(later[:, TARGET_START], later[:, later_edge]), corners)]
            pairs = known.find([_words(chunk.source, met[:, :2]), _words(chunk.target, met[:, 2:])])
            np.add.at(total, pairs[pairs >= 0], 1)
    return BlockCounts(*counts[:, known.of_rule])


def _words(text: Ragged, spans: Array) -> Ragged:
    lengths = spans[:, 1] - spans[:, 0]
    return Ragged.from_lengths(text.values[ranges(spans[:, 0], lengths)], lengths)
