"""Large tables of text as arrays, so that readers need no Python loop over lines."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import count
from pathlib import Path

import numpy as np

from hpbgpu.core.arrays import Array, Ragged
from hpbgpu.core.errors import InputError, shown
from hpbgpu.text.lines import read_blocks


@dataclass
class Fields:
    """A block of lines, cut at spaces and tabs."""

    path: Path
    first_line: int
    spellings: Array  # (distinct,) of str
    lines: Ragged  # indices into `spellings`

    @classmethod
    def parse(cls, block: str, path: Path, first_line: int = 1) -> Fields:
        index: dict[str, int] = defaultdict(count().__next__)
        newline = index["\n"]
        tokens = filter(None, block.replace("\t", " ").replace("\n", " \n ").split(" "))
        ids = np.fromiter(map(index.__getitem__, tokens), np.int32)
        lengths = np.diff(np.flatnonzero(ids == newline), prepend=-1) - 1
        spellings = np.array(list(index), object)
        return cls(path, first_line, spellings, Ragged.from_lengths(ids[ids != newline], lengths))

    def error(self, token: int, problem: str) -> InputError:
        """An error at the line of the token with this position."""
        line = int(np.searchsorted(self.lines.offsets, token, side="right")) - 1
        return InputError(self.path, self.first_line + line, problem)

    def refuse(self, tokens: Array, problem: str) -> None:
        """Raise at the first of `tokens`, if any. `{}` in the message stands for that token."""
        if len(tokens):
            token = int(tokens.min())
            raise self.error(token, problem.format(shown(self.spellings[self.lines.values[token]])))

    def convert(self, tokens: Array, conversion: Callable[[str], object], dtype: type) -> Array:
        """Apply `conversion` once to each distinct spelling among `tokens`."""
        distinct, inverse = np.unique(self.lines.values[tokens], return_inverse=True)
        converted: Array = np.array(list(map(conversion, self.spellings[distinct])), dtype)
        return converted[inverse.reshape(tokens.shape)]

    def numbers(self, tokens: Array, remedy: str) -> Array:
        try:
            values = self.spellings[self.lines.values[tokens]].astype(np.float64)
        except ValueError:
            values = self.convert(tokens, _number_or_nan, np.float64)
        bad = np.isnan(values) | np.isposinf(values)
        self.refuse(tokens[bad], "{} stands where a number should. " + remedy)
        return values


def _number_or_nan(spelling: str) -> float:
    try:
        return float(spelling)
    except ValueError:
        return float("nan")


def read_fields(
    path: Path, encoding: str = "utf-8", any_space: bool = False, keep_marks: bool = False
) -> Iterator[Fields]:
    """With `any_space`, no-break spaces and the like cut fields too."""
    line = 1
    for block in read_blocks(path, encoding, keep_marks=keep_marks):
        fields = Fields.parse(re.sub(r"[^\S\n ]", " ", block) if any_space else block, path, line)
        line += fields.lines.rows
        yield fields
