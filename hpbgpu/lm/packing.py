"""From a text to the table that `packed.py` describes, a block at a time; and back to n-grams."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from hpbgpu.core.arrays import Array, Ragged
from hpbgpu.core.hashing import MULTIPLIER
from hpbgpu.core.streaming.hash_table import ENTRY_BYTES, large_perfect_table
from hpbgpu.core.streaming.workspace import IN_MEMORY, Column, Workspace
from hpbgpu.lm.compiling import Scores, word_fragments
from hpbgpu.lm.estimate import NODE_BYTES, counted, estimate, smoothed
from hpbgpu.lm.ngrams import Ngrams
from hpbgpu.lm.packed import (
    BASE,
    FLAGS,
    GAIN,
    GAIN_SHIFT,
    GUESS_BITS,
    GUESS_SHIFT,
    LEFT_GUESS,
    LENGTH,
    RIGHT_GUESS,
    STEP,
    PackedTable,
    text_type,
)
from hpbgpu.text.vocabulary import BEGIN, END

_LOAD = 0.96  # of the hash table
_LARGEST_GAIN, _LARGEST_GUESS = 2 ** (63 - GAIN) - 1, 2**GUESS_BITS - 1


def packed_table(
    text: Ragged, words: int, order: int, workspace: Workspace = IN_MEMORY, quiet: bool = False
) -> PackedTable:
    """The model that `estimate` gives for these arguments, with rounded scores."""
    found = counted(text, words, order, workspace, with_places=True)
    trie, places = found.trie, found.places
    model = _rounded(smoothed(found, workspace, quiet), workspace)
    scores = Scores(model, found.suffix, workspace)
    guesses, keys = scores.guesses(), workspace.zeros(trie.size, np.int64)
    mask = 2 ** (words + len(found.text)).bit_length() - 1

    def coarse_guesses(here: slice) -> Array:
        rounded = np.rint(guesses[here] / 2**GUESS_SHIFT).astype(np.int64)
        return rounded.clip([-_LARGEST_GUESS // 2, 0], [_LARGEST_GUESS // 2, _LARGEST_GUESS])

    def entries_at(depth: int, here: slice) -> Array:
        keys[here] = workspace.take(keys, trie.parent[here]) * BASE + 1 + trie.symbol[here]
        place = trie.symbol[here] if depth == 1 else places[here].astype(np.int64) + words
        entries = keys[here] * MULTIPLIER & 0xFFFFFFFF & ~mask | place | depth << LENGTH
        entries |= scores.flags[here].astype(np.int64) << FLAGS
        if here.start < len(guesses):
            left, right = coarse_guesses(here).T
            entries |= (left & _LARGEST_GUESS) << LEFT_GUESS | right << RIGHT_GUESS
        gains = (scores.gains(here) >> GAIN_SHIFT).clip(-_LARGEST_GAIN, _LARGEST_GAIN)
        return entries | gains << GAIN

    def hashed() -> Iterator[Array]:
        for depth in range(2, trie.deepest + 1):
            for here in workspace.blocks(trie.level(depth), ENTRY_BYTES):
                entries = entries_at(depth, here)
                yield np.column_stack([keys[here], entries])

    table, first = Column(workspace, np.int64), 1 + words
    table.append(np.append(0, entries_at(1, trie.level(1))))
    pilots, slots = large_perfect_table(hashed, trie.size - first, workspace, _LOAD)
    for here in workspace.blocks(len(slots), 32):
        table.append(slots[here, 1])
    stored = Column(workspace, text_type(words))
    stored.append(np.arange(words))
    for here in workspace.blocks(len(found.text), 16):
        stored.append(found.text[here])
    fragments = word_fragments(scores, coarse_guesses(slice(first)) << GUESS_SHIFT)
    sizes = np.array([first, max(trie.deepest - 1, 1), mask], np.int64)
    return PackedTable(pilots, table.finish(), stored.finish(), sizes, fragments)


def unpacked(table: PackedTable, order: int) -> Ngrams:
    """The n-grams that the table scores by, estimated again from its text."""
    words = int(table.sizes[0]) - 1
    marked = table.text[words:].astype(np.int32)
    lengths = np.flatnonzero(marked == END) - np.flatnonzero(marked == BEGIN) - 1
    text = Ragged.from_lengths(marked[(marked != BEGIN) & (marked != END)], lengths)
    return _rounded(estimate(text, words, order, quiet=True), IN_MEMORY)


def _rounded(model: Ngrams, workspace: Workspace) -> Ngrams:
    """In place. Gains are sums of these values, so they need no rounding of their own."""
    for here in workspace.blocks(model.trie.size, NODE_BYTES):
        for values in (model.log_prob, model.backoff):
            values[here] = np.rint(values[here] / STEP) * STEP
    return model
