"""Lattices in PLF, one a line: `((('a',0.6,1),('ab',0.4,2),),(('b',1.0,1),),)`.

A line lists nodes, a node lists the arcs that leave it, and an arc is a word, any number of
probabilities, and the distance to its end node.
"""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from hpbgpu.core.errors import HpbgpuError, shown
from hpbgpu.text.lattice import Lattice
from hpbgpu.text.lattice_building import Arc, build_lattice
from hpbgpu.text.lines import normalise

EMPTY = "*EPS*"
LOWEST_SCORE = -100.0  # Moses's floor for the log of a probability

_EXAMPLE = "Write it as in ((('a',0.6,1),('ab',0.4,2),),(('b',1.0,1),),)"
_OPEN, _CLOSE = re.compile(r"\s*\("), re.compile(r"\s*\)\s*,?")
_WORD = re.compile(r"""\s*u?('(?:[^'\\]|\\.)*+'|"(?:[^"\\]|\\.)*+")\s*,?""", re.DOTALL)
_NUMBER = re.compile(r"\s*([-+]?(?:\d++\.?\d*+|\.\d++)(?:[eE][-+]?\d++)?)(?![^\s,)])\s*,?", re.A)
_POSITIONS = re.compile(r"\s*#\s*positions((?:\s+\d{1,9})*+)\s*\Z", re.ASCII)
_END = re.compile(r"\s*\Z")
_ESCAPE = re.compile(
    r"(?:\\x[0-9a-fA-F]{2})+|(?:\\u[0-9a-fA-F]{4})+|\\U000[0-9a-fA-F]{5}|\\(.)", re.DOTALL
)


class Listed(NamedTuple):
    """A line's lattice, whose positions index `tokens`."""

    lattice: Lattice
    tokens: list[str]
    words: list[str]  # one for each arc of the line, as written
    owners: list[int]  # each token's word


def parse_plf(line: str, tokens_of: Callable[[str], Sequence[str]] = str.split) -> Listed:
    """`tokens_of` cuts an arc's word. Raises `HpbgpuError`, for the caller to give the line."""
    scanner = _Scanner(line)
    written = scanner.arcs() if line.strip() else []
    words = [word for word, *_ in written]
    if positions := scanner.take(_POSITIONS):
        return _with_positions(written, list(map(int, positions[1].split())))
    scanner.expect(_END, "the end of the line")
    arcs, tokens, owners = list[Arc](), list[str](), list[int]()
    for number, (word, start, end, scores) in enumerate(written):
        own = tokens_of(word) if word else ()
        arcs.append(Arc(start, end, scores, range(len(tokens), len(tokens) + len(own))))
        tokens += own
        owners += [number] * len(own)
    return Listed(build_lattice(arcs, tokens), tokens, words, owners)


def format_plf(lattice: Lattice) -> str:
    """An empty lattice is an empty line."""
    nodes: list[list[str]] = [[] for _ in range(lattice.nodes - 1)]
    probabilities = np.exp(lattice.scores.astype(np.float64)).tolist()
    columns = lattice.words, lattice.starts.tolist(), lattice.ends.tolist(), probabilities
    for word, start, end, own in zip(*columns, strict=True):
        nodes[start].append(f"({','.join([_quoted(word), *map(repr, own), str(end - start)])}),")
    if not nodes:
        return ""
    text = "(" + "".join(f"({''.join(arcs)})," for arcs in nodes) + ")"
    if lattice.contiguous:  # what a phrase may take depends on them
        text += " # positions " + " ".join(map(str, lattice.positions.tolist()))
    return text


class _Written(NamedTuple):
    word: str  # empty for `EMPTY`
    start: int
    end: int
    scores: tuple[float, ...]  # natural logs


class _Scanner:
    def __init__(self, line: str) -> None:
        self._line, self._at = line, 0

    def take(self, pattern: re.Pattern[str]) -> re.Match[str] | None:
        if found := pattern.match(self._line, self._at):
            self._at = found.end()
        return found

    def expect(self, pattern: re.Pattern[str], what: str) -> re.Match[str]:
        if found := self.take(pattern):
            return found
        rest = self._line[self._at :].lstrip()
        place = len(self._line) - len(rest) + 1
        seen = f"has {shown(rest, 20)} at character {place}" if rest else "ends"
        remedy = _EXAMPLE if self._at else "For plain text, use input_format=text"
        raise HpbgpuError(f"{seen}, where a lattice needs {what}. {remedy}.")

    def arcs(self) -> list[_Written]:
        arcs, node = list[_Written](), 0
        self.expect(_OPEN, "an opening bracket")
        while not self.take(_CLOSE):
            self.expect(_OPEN, "a node or a closing bracket")
            while not self.take(_CLOSE):
                self.expect(_OPEN, "an arc or a closing bracket")
                arcs.append(self._arc(node))
            node += 1
        for word, start, end, scores in arcs:
            if end > node:
                raise HpbgpuError(
                    f"{_named(word, start)} leads to node {end}, but the lattice ends at node "
                    f"{node}. An arc's last number is the distance to its end, not the end itself."
                )
            if len(scores) != len(arcs[0].scores):
                raise HpbgpuError(
                    f"{_named(word, start)} has {len(scores)} scores, and the first arc has "
                    f"{len(arcs[0].scores)}. Give each arc the same number, with decimal points."
                )
        return arcs

    def _arc(self, node: int) -> _Written:
        spelling = self.expect(_WORD, "a word in quotes")[1][1:-1]
        word = "" if spelling == EMPTY else _unquoted(spelling)
        numbers = [self.expect(_NUMBER, "a number")[1]]
        while not self.take(_CLOSE):
            numbers.append(self.expect(_NUMBER, "a number or a closing bracket")[1])
        *probabilities, distance = map(float, numbers)
        if not (distance >= 1 and distance.is_integer()):
            raise HpbgpuError(
                f"{_named(word, node)} ends in {shown(numbers[-1], 20)}. End it with the "
                "distance to its end node: a whole number from 1."
            )
        for probability in probabilities:
            if not 0 <= probability < math.inf:
                raise HpbgpuError(
                    f"{_named(word, node)} has the score {probability:g}. Scores are "
                    "probabilities, as in Moses: for a log, give its exponential."
                )
        scores = (max(math.log(p), LOWEST_SCORE) if p else LOWEST_SCORE for p in probabilities)
        return _Written(word, node, node + int(distance), tuple(scores))


def _with_positions(written: list[_Written], positions: list[int]) -> Listed:
    words = [arc.word for arc in written]
    placed = dict(zip(positions, words, strict=False))
    tokens = [placed.get(position, "") for position in range(len(placed))]
    whole = all(token.split() == [token] for token in tokens)
    if not whole or list(map(placed.get, positions)) != words:
        raise HpbgpuError(
            "its positions do not fit its arcs. Give each arc its word's place in the sentence, "
            "from 0, or remove the comment."
        )
    arcs = [
        Arc(arc.start, arc.end, arc.scores, range(position, position + 1))
        for arc, position in zip(written, positions, strict=True)
    ]
    lattice = build_lattice(arcs, tokens, contiguous=True)
    return Listed(lattice, tokens, tokens, list(range(len(tokens))))


def _named(word: str, node: int) -> str:
    return f"the arc {shown(word or EMPTY, 20)} of node {node}"


def _quoted(word: str) -> str:
    spelling = word.replace("\\", "\\\\").replace("'", "\\'")
    return f"'\\{spelling}'" if word == EMPTY else f"'{spelling}'"


def _unquoted(spelling: str) -> str:
    if "\\" not in spelling:
        return spelling
    try:
        word = _ESCAPE.sub(_unescaped, spelling)
        word.encode()
    except UnicodeError:
        word = "\0"
    if "\0" in word:
        raise HpbgpuError(f"{shown(spelling, 20)} escapes no character. Write the word as UTF-8.")
    return normalise(word)


def _unescaped(escape: re.Match[str]) -> str:
    """A backslash keeps the next character, as in Moses, unless it starts one of Python's codes."""
    if escape[1]:
        return escape[1]
    text = escape[0].encode().decode("unicode_escape")
    if escape[0][1] == "x":
        with suppress(UnicodeError):  # Python 2 wrote the bytes of UTF-8
            return text.encode("latin-1").decode()
    return text.encode("utf-16", "surrogatepass").decode("utf-16")
