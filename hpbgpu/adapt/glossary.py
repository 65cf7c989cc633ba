"""A glossary: reading it, and finding its terms in a line's tokens."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import lru_cache
from itertools import accumulate, chain
from os import PathLike, fspath
from pathlib import Path
from typing import NamedTuple, TypeAlias

import numpy as np
import regex

from hpbgpu.core.errors import HpbgpuError, InputError, shown
from hpbgpu.core.parts import Part
from hpbgpu.text.lines import normalise
from hpbgpu.text.raw.scripts import APOSTROPHES, UNSPACED
from hpbgpu.text.tokens import bare

# A file, or terms with their translations.
GlossarySource: TypeAlias = str | PathLike[str] | Mapping[str, str | Sequence[str]]

MOST_TERM_CHARACTERS = 500
_SHORTEST_STEM = 3  # letters that must stand before an ending
_ATOM = regex.compile(rf"[\w--[{UNSPACED}]]+|\S", regex.V1)
_PLAIN_WORDS = re.compile(r"[a-z0-9 ]*")
# Turkish has two kinds of i, and a capital I is either.
_FOLDED = str.maketrans({"İ": "i", "ı": "i", **dict.fromkeys(APOSTROPHES, "'")})


class Match(NamedTuple):
    start: int  # in tokens
    end: int
    translations: Sequence[str]  # "" stands for the source's own words
    is_inflected: bool = False


class Glossary:
    """Terms are compared as words and marks, whatever their case and however they are cut."""

    def __init__(self, pairs: Iterable[tuple[str, str]] = ()) -> None:
        self.terms: dict[str, list[str]] = {}
        self._longest: dict[str, int] = {}  # by first atom: the most atoms of a term, if over 1
        for source, target in pairs:
            if atoms := _atoms(source):
                if target not in (translations := self.terms.setdefault(" ".join(atoms), [])):
                    translations.append(target)
                if len(atoms) > self._longest.get(atoms[0], 1):
                    self._longest[atoms[0]] = len(atoms)

    @classmethod
    def read(
        cls, source: GlossarySource, languages: tuple[str, str], encoding: str = "utf-8"
    ) -> Glossary:
        if isinstance(source, Mapping):
            return cls(_of_mapping(source))
        from hpbgpu.documents.base import Request
        from hpbgpu.documents.table import read_units

        name = fspath(source)
        units = read_units(
            Path(name).expanduser(), Request(name, languages, encoding, is_glossary=True)
        )
        glossary = cls(
            _checked(unit.source, target, name, unit.line)
            for unit in units
            for target in unit.targets  # blank in a table, but missing in an unfinished catalog
        )
        if not glossary.terms:
            raise InputError(name, None, "has no terms. Give a term and its translation a row.")
        return glossary

    def part(self) -> Part:
        lines = (f"{key}\t{one}\n" for key, targets in self.terms.items() for one in targets)
        return Part.of(text=np.frombuffer("".join(lines).encode(), np.uint8))

    @classmethod
    def of_part(cls, part: Part) -> Glossary:
        lines = part.arrays["text"].tobytes().decode(errors="replace").split("\n")
        return cls(line.partition("\t")[::2] for line in lines)

    def over(self, other: Glossary) -> Glossary:
        """Both, with this one's translations of a term that both have."""
        both = Glossary()
        both.terms = other.terms | self.terms
        both._longest = other._longest | {
            first: max(size, other._longest.get(first, 0)) for first, size in self._longest.items()
        }
        return both

    def find(self, tokens: Sequence[str], endings: Sequence[str] = ()) -> list[Match]:
        """In order, with no overlap: the longest are taken first.

        A term's last word may have one of the `endings`. A term that stands for itself keeps it.
        """
        by_token = list(map(_token_atoms, tokens))
        atoms, bounds = list(chain(*by_token)), [0, *accumulate(map(len, by_token))]
        found = []
        for start, first in enumerate(bounds[:-1]):
            if not by_token[start]:
                continue
            reach = first + self._longest.get(atoms[first], 1)
            for end in range(start + 1, len(bounds)):
                if bounds[end] > reach:
                    break
                if by_token[end - 1] and (term := self._term(atoms[first : bounds[end]], endings)):
                    found.append(Match(start, end, *term))
        taken, free = [], [True] * len(tokens)
        for match in sorted(found, key=lambda each: bounds[each.start] - bounds[each.end]):
            if all(free[match.start : match.end]):
                free[match.start : match.end] = [False] * (match.end - match.start)
                taken.append(match)
        return sorted(taken)

    def _term(self, atoms: list[str], endings: Sequence[str]) -> tuple[list[str], bool] | None:
        key = " ".join(atoms)
        if key in self.terms:
            return self.terms[key], False
        for ending in endings:
            listed = self.terms.get(stem := key.removesuffix(ending))
            if listed and len(atoms[-1]) >= _SHORTEST_STEM + len(ending):
                is_kept = [_atoms(one) == stem.split() for one in listed]
                pairs = zip(listed, is_kept, strict=True)
                return [one + ending * kept for one, kept in pairs], not any(is_kept)
        return None


def _atoms(text: str) -> list[str]:
    if _PLAIN_WORDS.fullmatch(lowered := text.lower()):
        return lowered.split()
    return _ATOM.findall(text.translate(_FOLDED).casefold())


@lru_cache(1 << 16)
def _token_atoms(token: str) -> list[str]:
    return _atoms(bare(token))


def _of_mapping(terms: Mapping[str, str | Sequence[str]]) -> Iterator[tuple[str, str]]:
    for source, given in terms.items():
        targets = [given] if isinstance(given, str) or not isinstance(given, Sequence) else given
        if not all(isinstance(text, str) for text in (source, *targets)):
            raise HpbgpuError(
                f"The glossary's entry {shown(str(source))} is not text. Give each term a string, "
                "or a list of strings."
            )
        yield from (_checked(source, target, "the glossary", None) for target in targets or [""])


def _checked(source: str, target: str, name: str, line: int | None) -> tuple[str, str]:
    if len(source) > MOST_TERM_CHARACTERS or len(target) > MOST_TERM_CHARACTERS:
        problem = f"{shown(source)} is over the limit of {MOST_TERM_CHARACTERS} characters a term."
        raise InputError(name, line, f"{problem} For whole sentences, use hpbgpu learn.")
    if not (source.isascii() and target.isascii()):
        source, target = normalise(source), normalise(target)
    return source, " ".join(target.split())
