"""Training instances for the orientation model: bispans, their labels and their words."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hpbgpu.align.links import Bitext
from hpbgpu.core.arrays import Array, Ragged
from hpbgpu.grammar.blocks import (
    SOURCE_END,
    SOURCE_START,
    TARGET_END,
    TARGET_START,
    LinkIndex,
    find_blocks,
    orientations,
)

# The four words of a span on one side: its boundary words, then the words around it.
FIRST, LAST, BEFORE, AFTER = range(4)
HELD_OUT_EVERY = 20
_ANY_LENGTH = 2**30


class Instances(NamedTuple):
    source: Ragged  # sentences between their marks
    target: Ragged
    blocks: Ragged  # (instances, 4), one row of blocks a sentence
    labels: Array  # (instances, 2) int8: left and right orientation
    tight: Array  # (instances,) bool: all four edge words are aligned

    def words(self, rows: Array) -> tuple[Array, Array]:
        """The source and the target words of these instances, both (rows, 4)."""
        blocks = self.blocks.values.take(rows, axis=0)
        return (
            self.source.values[slot_tokens(blocks[:, SOURCE_START], blocks[:, SOURCE_END])],
            self.target.values[slot_tokens(blocks[:, TARGET_START], blocks[:, TARGET_END])],
        )

    def held_out(self) -> Array:
        """A mask over sentences."""
        return np.arange(self.source.rows) % HELD_OUT_EVERY == 0


def slot_tokens(starts: Array, ends: Array) -> Array:
    """The positions of FIRST, LAST, BEFORE and AFTER, (spans, 4)."""
    return np.stack([starts, ends - 1, starts - 1, ends], axis=1)


def extract_instances(bitext: Bitext, longest: int, loose: bool) -> Instances:
    """Every bispan of at most `longest` source words."""
    marked = bitext.with_marks()
    index = LinkIndex.of(marked)
    blocks = find_blocks(index, range(marked.source.rows), (longest, _ANY_LENGTH), loose, margin=1)
    aligned = np.diff(index.source_links) > 0, np.diff(index.target_links) > 0
    tight = aligned[0][blocks[:, SOURCE_START]] & aligned[0][blocks[:, SOURCE_END] - 1]
    tight &= aligned[1][blocks[:, TARGET_START]] & aligned[1][blocks[:, TARGET_END] - 1]
    by_sentence = Ragged(blocks, np.searchsorted(blocks[:, TARGET_START], marked.target.offsets))
    return Instances(marked.source, marked.target, by_sentence, orientations(index, blocks), tight)


def summarise(log_probs: Array, labels: Array) -> dict[str, object]:
    """Mean -ln P over both directions, and counts by true (row) and likeliest orientation."""
    truth = labels.astype(np.int64)
    loss = -np.take_along_axis(log_probs, truth[:, :, None], axis=2).sum(dtype=np.float64)
    confusion = np.bincount((3 * truth + log_probs.argmax(2)).ravel(), minlength=9).reshape(3, 3)
    return {"loss": float(loss / max(truth.size, 1)), "confusion": confusion.tolist()}
