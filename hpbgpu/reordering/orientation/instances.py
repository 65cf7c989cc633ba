"""Training instances for the orientation model: bispans, their labels and their words."""

from __future__ import annotations

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from hpbgpu.align.links import Bitext
from hpbgpu.core.arrays import Array, Ragged, ranges
from hpbgpu.core.parts import Part
from hpbgpu.core.streaming.workspace import IN_MEMORY, Column, RaggedColumn, Spilled, Workspace
from hpbgpu.grammar.blocks import (
    SOURCE_END,
    SOURCE_START,
    TARGET_END,
    TARGET_START,
    LinkIndex,
    find_blocks,
    orientations,
)
from hpbgpu.grammar.pieces import some_pairs

# The four words of a span on one side: its boundary words, then the words around it.
FIRST, LAST, BEFORE, AFTER = range(4)
HELD_OUT_EVERY = 20
_ANY_LENGTH = 2**30
INSTANCE_BYTES = 100  # of working memory
_INSTANCES_A_WORD = 4, 16  # tight and loose, about; they only size the tasks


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

    def take(self, sentences: Array, space: Workspace) -> Instances:
        """A shard in memory. Rising sentences read each file once, from start to end."""

        def places(ragged: Ragged) -> tuple[Array, Array]:
            lengths = ragged.offsets[sentences + 1] - ragged.offsets[sentences]
            return ranges(ragged.offsets[sentences], lengths), lengths

        texts = []
        for text in (self.source, self.target):
            tokens, lengths = places(text)
            texts.append(Ragged.from_lengths(space.take(text.values, tokens), lengths))
        rows, counts = places(self.blocks)
        blocks = space.take(self.blocks.values, rows)
        for start, own, whole in zip((SOURCE_START, TARGET_START), texts, self[:2], strict=True):
            shift = own.offsets[:-1] - whole.offsets[sentences]
            blocks[:, start : start + 2] += np.repeat(shift.astype(np.int32), counts)[:, None]
        labels, tight = space.take(self.labels, rows), space.take(self.tight, rows)
        return Instances(texts[0], texts[1], Ragged.from_lengths(blocks, counts), labels, tight)

    def tight_counts(self, space: Workspace) -> list[list[int]]:
        """How many tight bispans have each orientation, on the left and on the right."""
        counts = np.zeros(6, np.int64)
        for block in space.blocks(len(self.labels), INSTANCE_BYTES):
            cells = self.labels[block][self.tight[block]] + [0, 3]
            counts += np.bincount(cells.ravel(), minlength=6)
        return counts.reshape(2, 3).tolist()


def slot_tokens(starts: Array, ends: Array) -> Array:
    """The positions of FIRST, LAST, BEFORE and AFTER, (spans, 4)."""
    return np.stack([starts, ends - 1, starts - 1, ends], axis=1)


def extract_instances(
    bitext: Bitext, longest: int, loose: bool, space: Workspace = IN_MEMORY
) -> Instances:
    """Every bispan of at most `longest` source words."""
    source, target = RaggedColumn(space, np.int32), RaggedColumn(space, np.int32)
    blocks, labels = RaggedColumn(space, np.int32, 4), Column(space, np.int8, 2)
    tight = Column(space, np.bool_)
    tasks = space.groups(bitext.source.lengths, INSTANCE_BYTES * _INSTANCES_A_WORD[loose])
    work = partial(_extract, bitext, longest, loose, space.holding(0))
    for kept in space.workers.spread(work, tasks):
        space.relieve()
        own = Part({name: rows.pop() for name, rows in kept.items()}).record("own", Instances)
        shift = np.repeat([source.values.rows, target.values.rows], 2).astype(np.int32)
        blocks.append(Ragged(own.blocks.values + shift, own.blocks.offsets))
        source.append(own.source)
        target.append(own.target)
        labels.append(own.labels)
        tight.append(own.tight)
    return Instances(
        source.finish(), target.finish(), blocks.finish(), labels.finish(), tight.finish()
    )


def _extract(
    bitext: Bitext, longest: int, loose: bool, space: Workspace, pairs: range
) -> dict[str, Spilled]:
    marked = some_pairs(bitext, pairs).with_marks()
    index = LinkIndex.of(marked)
    blocks = find_blocks(index, range(marked.source.rows), (longest, _ANY_LENGTH), loose, margin=1)
    aligned = np.diff(index.source_links) > 0, np.diff(index.target_links) > 0
    tight = aligned[0][blocks[:, SOURCE_START]] & aligned[0][blocks[:, SOURCE_END] - 1]
    tight &= aligned[1][blocks[:, TARGET_START]] & aligned[1][blocks[:, TARGET_END] - 1]
    by_sentence = Ragged(blocks, np.searchsorted(blocks[:, TARGET_START], marked.target.offsets))
    own = Instances(marked.source, marked.target, by_sentence, orientations(index, blocks), tight)
    return {name: space.keep(rows) for name, rows in Part.of(own=own).arrays.items()}


def summarise(log_probs: Array, labels: Array) -> dict[str, object]:
    """Mean -ln P over both directions, and counts by true (row) and likeliest orientation."""
    truth = labels.astype(np.int64)
    loss = -np.take_along_axis(log_probs, truth[:, :, None], axis=2).sum(dtype=np.float64)
    confusion = np.bincount((3 * truth + log_probs.argmax(2)).ravel(), minlength=9).reshape(3, 3)
    return {"loss": float(loss / max(truth.size, 1)), "confusion": confusion.tolist()}


def combined(summaries: list[dict[str, Any]]) -> dict[str, Any]:
    """One summary of all that these were made from."""
    if len(summaries) == 1:
        return summaries[0]
    confusions = np.array([own["confusion"] for own in summaries])
    sizes = confusions.sum((1, 2))
    loss = np.dot([own["loss"] for own in summaries], sizes) / max(sizes.sum(), 1)
    return {"loss": float(loss), "confusion": confusions.sum(0).tolist()}
