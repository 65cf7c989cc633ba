"""Words as integers."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from itertools import chain, filterfalse, repeat

import numpy as np

from hpbgpu.core.arrays import Array, Ragged
from hpbgpu.core.streaming.workspace import RaggedColumn, Workspace, some_rows

# Reserved ids have no spelling, so a user's own "<s>" or "<unk>" is an ordinary word.
GAP, BEGIN, END, UNKNOWN = range(4)
BLANK = GAP  # no word, or one that can't be seen
RESERVED = 4


class Vocabulary:
    def __init__(self, words: Iterable[str] = ()) -> None:
        self.words: list[str] = [""] * RESERVED
        self.ids: dict[str, int] = {}
        self.add(words)

    def __len__(self) -> int:
        return len(self.words)

    def add(self, words: Iterable[str]) -> None:
        new = list(filterfalse(self.ids.__contains__, dict.fromkeys(words)))
        self.ids.update(zip(new, range(len(self), len(self) + len(new)), strict=True))
        self.words += new

    def intern(self, word: str) -> int:
        if word not in self.ids:
            self.ids[word] = len(self.words)
            self.words.append(word)
        return self.ids[word]

    def lookup(self, words: Iterable[str]) -> Array:
        return np.fromiter(map(self.ids.get, words, repeat(UNKNOWN)), np.int32)

    def encode(self, sentences: Sequence[Sequence[str]], grow: bool = False) -> Ragged:
        if grow:
            self.add(chain.from_iterable(sentences))
        ids = self.lookup(chain.from_iterable(sentences))
        return Ragged.from_lengths(ids, list(map(len, sentences)))

    def ids_in(self, other: Vocabulary) -> Array:
        """For each of our ids, the id of the same word in `other`."""
        ids = other.lookup(self.words)
        ids[:RESERVED] = np.arange(RESERVED)
        return ids

    def to_array(self) -> Array:
        text = "".join(word + "\n" for word in self.words[RESERVED:])
        return np.frombuffer(text.encode(), np.uint8).copy()

    @classmethod
    def from_array(cls, array: Array) -> Vocabulary:
        return cls(array.tobytes().decode().split("\n")[:-1])


def marked_in_blocks(text: Ragged, workspace: Workspace) -> Ragged:
    """`with_marks`, for a text that may not fit in memory."""
    column = RaggedColumn(workspace, np.int32)
    for rows in workspace.groups(text.lengths + 2, 128):
        workspace.relieve()
        column.append(with_marks(some_rows(text, rows)))
    return column.finish()


def with_marks(text: Ragged) -> Ragged:
    """Each sentence between BEGIN and END."""
    marked = Ragged.from_lengths(
        np.empty(len(text.values) + 2 * text.rows, np.int32), text.lengths + 2
    )
    marked.values[marked.offsets[:-1]], marked.values[marked.offsets[1:] - 1] = BEGIN, END
    marked.values[np.arange(len(text.values)) + 2 * text.owners() + 1] = text.values
    return marked
