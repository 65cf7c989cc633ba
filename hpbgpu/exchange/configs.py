"""What the readers of other tools' configs share."""

from __future__ import annotations

import math
import os
import re
import textwrap
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from hpbgpu.core.errors import InputError, shown
from hpbgpu.core.parts import Part
from hpbgpu.text.lines import read_lines

LARGEST_NUMBER = 1e15  # a weight times a value must fit in 32-bit floats, with room to add up
LOG10_E = 1 / math.log(10)
_LONGEST_PATH = 1024


class Line(NamedTuple):
    """A line of a config, and the conversions that blame it."""

    path: Path
    number: int
    text: str

    def error(self, problem: str) -> InputError:
        return InputError(self.path, self.number, problem)

    def whole(self, text: str) -> int:
        if not re.fullmatch("[0-9]{1,9}", text):
            raise self.error(f"{shown(text)} stands where a whole number should. Correct it.")
        return int(text)

    def real(self, text: str) -> float:
        try:
            value = float(text)
        except ValueError:
            value = math.nan
        if not abs(value) <= LARGEST_NUMBER:
            raise self.error(
                f"{shown(text)} stands where a number should. Write one such as -0.25, "
                f"of a size up to {LARGEST_NUMBER:g}."
            )
        return value

    def file(self, name: str) -> Path:
        """Paths count from the config's folder, and `.gz` may be left off."""
        path = self.path.parent / name
        for found in (path, Path(f"{path}.gz")):
            if os.path.isfile(found):
                return found
        if len(name) > _LONGEST_PATH:
            raise self.error(f"{shown(name)} is too long for a path. Correct it.")
        if os.path.isdir(path):
            raise self.error(f"{path} is a folder. Name a text file, not a binary or packed table.")
        raise self.error(f"there is no file {path}. Correct the path.")


def config_lines(path: Path, encoding: str) -> list[Line]:
    """The lines that are neither empty nor comments."""
    numbered = enumerate(map(str.strip, read_lines(path, encoding)), 1)
    return [Line(path, number, text) for number, text in numbered if text and text[0] != "#"]


def read_weights(lines: Sequence[Line], path: Path) -> dict[str, float]:
    """`Name value` a line, as cdec and Joshua write them. `path` is blamed if there are none."""
    if not lines:
        raise InputError(path, None, "holds no weights. Write a name and a number on each line.")
    weights = {}
    for line in lines:
        match = re.fullmatch(r"(\S+?)(?:\s*=\s*|\s+)([^\s=]+)(?:\s+#.*)?", line.text)
        if not match:
            raise line.error(f"{shown(line.text)} is not a weight. Write a name and a number.")
        weights[match[1]] = line.real(match[2])
    return weights


def refuse_features(found: Sequence[tuple[Line, str]], known: Collection[str]) -> None:
    """Name every feature that can't be honoured, so that one run shows them all."""
    if found:
        (line, first), *others = ((line, textwrap.shorten(name, 80)) for line, name in found)
        names = ", ".join([first, *(f"{name} (line {other.number})" for other, name in others)])
        raise line.error(
            f"{names} can't be imported. Remove what the system can do without. "
            f"These features can be imported: {', '.join(known)}."
        )


class RuleCount(NamedTuple):
    """A value that every rule of a grammar earns by its form."""

    name: str
    by_gaps: tuple[float, ...] = (0, 0, 0)  # for rules with none, one and two
    per_source_word: float = 0


@dataclass
class GrammarFile:
    path: Path
    unnamed: str  # values with no name get this one and their position
    unnamed_sign: int = 1
    counts: list[RuleCount] = field(default_factory=list)


class LanguageModelFile(NamedTuple):
    name: str  # its value is log10
    path: Path
    line: Line
    unknown_name: str | None  # the feature that counts the words it lacks
    order: int | None = None  # how much of it the tool would use, if not all


@dataclass
class NamedSystem:
    """A cdec or Joshua system. Values of one name add up, wherever they are earned."""

    tool: str
    weights: dict[str, float]
    max_span: int
    table_limit: int
    copy_all: bool
    label: str = "X"
    unescape: Callable[[str], str] = str  # from a word in its files to the plain word
    text: Part | None = None  # how its input is read
    grammars: list[GrammarFile] = field(default_factory=list)
    language_models: list[LanguageModelFile] = field(default_factory=list)
    events: dict[str, dict[str, float]] = field(default_factory=dict)  # as `Count` takes them

    def count(self, name: str, **amounts: float) -> None:
        own = self.events.setdefault(name, {})
        for event, amount in amounts.items():
            own[event] = own.get(event, 0) + amount
