"""The lines of a large file, held as bytes rather than as one object each."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import overload

import numpy as np

from hpbgpu.core.arrays import Array, Ragged, ranges
from hpbgpu.core.streaming.workspace import RaggedColumn, Workspace, some_rows
from hpbgpu.text.lines import split_block

_BYTE_BYTES = 100  # of working memory for each byte of text, once that is lists of tokens


def encoded_lines(block: str) -> Ragged:
    """Whole lines that end in LF, as UTF-8."""
    text = np.frombuffer(block.encode(), np.uint8)
    return Ragged(text, np.append(0, np.flatnonzero(text == ord("\n")) + 1))


class StoredLines(Sequence[str]):
    def __init__(self, blocks: Iterable[str], space: Workspace) -> None:
        """Each block is whole lines that end in LF."""
        column = RaggedColumn(space, np.uint8)
        for block in blocks:
            column.append(encoded_lines(block))
        self._text, self._space = column.finish(), space

    @classmethod
    def of(cls, text: Ragged, space: Workspace) -> StoredLines:
        """From what `encoded_lines` gives."""
        lines = cls((), space)
        lines._text = text
        return lines

    @property
    def sizes(self) -> Array:
        """Of each line, in bytes."""
        return self._text.lengths - 1

    def __len__(self) -> int:
        return self._text.rows

    @overload
    def __getitem__(self, index: int) -> str: ...
    @overload
    def __getitem__(self, index: slice) -> list[str]: ...
    def __getitem__(self, index: int | slice) -> str | list[str]:
        if isinstance(index, slice):
            return [self[line] for line in range(len(self))[index]]
        return self._text.row(range(len(self))[index])[:-1].tobytes().decode()

    def __iter__(self) -> Iterator[str]:
        return (line for block in self.blocks() for line in block)

    def blocks(self) -> Iterator[list[str]]:
        for lines in self._space.groups(self._text.lengths, _BYTE_BYTES):
            self._space.relieve()
            yield split_block(some_rows(self._text, lines).values.tobytes().decode())

    def first_bytes(self, lines: Array, most: int) -> Ragged:
        """The start of each of these lines, which may end inside a character."""
        starts = self._text.offsets[lines]
        sizes = np.minimum(self._text.offsets[lines + 1] - starts - 1, most)
        return Ragged.from_lengths(
            self._space.take(self._text.values, ranges(starts, sizes)), sizes
        )

    def find(self, text: str) -> list[int]:
        """The lines that hold only `text`, and perhaps a few spaces after it."""
        wanted = text.encode()
        spare = self.sizes - len(wanted)
        lines = np.flatnonzero((spare >= 0) & (spare <= 4))
        starts = self._space.take(self._text.values, self._text.offsets[lines])
        return [line for line in lines[starts == wanted[0]].tolist() if self[line].strip() == text]

    def replaced(self, changes: Mapping[int, str]) -> StoredLines:
        """With new text for some lines."""

        def blocks() -> Iterator[str]:
            first = 0
            for block in self.blocks():
                yield "".join(changes.get(n, line) + "\n" for n, line in enumerate(block, first))
                first += len(block)

        return StoredLines(blocks(), self._space)

    def resized(self, lines: int) -> StoredLines:
        """Cut off, or with empty lines added."""
        if lines == len(self):
            return self

        def blocks() -> Iterator[str]:
            left = lines
            for block in self.blocks():
                yield "".join(line + "\n" for line in block[:left])
                left = max(left - len(block), 0)
            yield "\n" * left

        return StoredLines(blocks(), self._space)
