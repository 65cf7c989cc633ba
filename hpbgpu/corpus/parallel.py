"""A parallel text, which knows where in the user's files each pair came from."""

from __future__ import annotations

from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Generic, NamedTuple, TypeVar

Lines = TypeVar("Lines", bound=Sequence[str])

_LISTED = 5


class Place(NamedTuple):
    """A line in one of a folder's files, or a row in one of a workbook's sheets."""

    part: str
    line: int

    def __str__(self) -> str:
        return f"{self.part}:{self.line}" if self.part else str(self.line)


@dataclass
class Parallel(Generic[Lines]):
    name: str  # the source side's file, for messages
    source: Lines
    targets: list[Lines]  # one list a reference
    lines: Sequence[int] | None = None  # each pair's line in the file, unless it is 1, 2, …
    parts: Sequence[tuple[int, str]] = ()  # each file's or sheet's first pair, and its name

    def select(self, pairs: Sequence[int]) -> ParallelText:
        sides = [[side[pair] for pair in pairs] for side in (self.source, *self.targets)]
        parts = [(number, self._part_of(pair)) for number, pair in enumerate(pairs) if self.parts]
        return Parallel(self.name, sides[0], sides[1:], list(map(self._number_of, pairs)), parts)

    def in_memory(self) -> ParallelText:
        targets = list(map(list, self.targets))
        return Parallel(self.name, list(self.source), targets, self.lines, self.parts)

    def line_of(self, pair: int) -> int | Place:
        line = self._number_of(pair)
        return Place(self._part_of(pair), line) if self.parts else line

    def lines_of(self, pairs: Sequence[int]) -> str:
        """The first few, for a message."""
        return listed([self.line_of(pair) for pair in pairs[: _LISTED + 1]])

    def _number_of(self, pair: int) -> int:
        return self.lines[pair] if self.lines else pair + 1

    def _part_of(self, pair: int) -> str:
        return self.parts[bisect_right(self.parts, pair, key=lambda part: part[0]) - 1][1]


ParallelText = Parallel[list[str]]


def listed(lines: Sequence[int | Place]) -> str:
    return ", ".join(map(str, lines[:_LISTED])) + ", …" * (len(lines) > _LISTED)
