"""Passages of text with inline markup, and how that markup passes through a translator.

The translator never sees a document's markup, only numbered tags that stand for it. Whatever
else it writes is text, which the format then escapes.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

Translate = Callable[[list[str]], list[str]]  # lines to their translations
ALONE, OPENS, CLOSES = 0, 1, -1


class Code(NamedTuple):
    """Markup that comes out as it went in."""

    markup: str
    role: int = ALONE
    key: str = ""  # the same for the two halves of a pair


Passage = list[str | Code]
Edit = tuple[int, int, str]  # a span of the document, and what takes its place


def has_words(passage: Passage) -> bool:
    return any(isinstance(part, str) and any(map(str.isalpha, part)) for part in passage)


def written(passage: Passage, escape: Callable[[str], str]) -> str:
    return "".join(escape(part) if isinstance(part, str) else part.markup for part in passage)


def spliced(text: str, edits: Iterable[Edit]) -> str:
    pieces, done = [], 0
    for start, end, new in sorted(edits, key=lambda edit: edit[:2]):
        pieces += [text[done:start], new]
        done = end
    return "".join(pieces) + text[done:]


def translate_texts(
    texts: Sequence[str], translate: Translate, all_lines: bool = False
) -> list[str]:
    """Line by line. Line ends and the space around each line stay, and so do lines with no letter
    unless `all_lines`."""
    split = [re.split(r"(\r\n|[\r\n])", text) for text in texts]
    cores = dict.fromkeys(line.strip() for parts in split for line in parts[::2])
    lines = [line for line in cores if line and (all_lines or has_words([line]))]
    found = dict(zip(lines, translate(lines), strict=True)) if lines else {}

    def translated(line: str) -> str:
        core = line.strip()
        return line.replace(core, found[core].strip(), 1) if found.get(core, "").strip() else line

    return ["".join(map(translated, parts)) for parts in split]


def translate_passages(
    passages: Sequence[Passage], translate: Translate, keeps_tags: bool
) -> list[Passage]:
    """Each code comes out once, and pairs nest as they did.

    Where a model can't see to that, the text between the codes is translated piece by piece.
    """
    tagged = [_Tagged(_joined(passage)) for passage in passages]
    whole = [each for each in tagged if keeps_tags and each.is_balanced]
    for each, line in zip(whole, translate_texts([e.line for e in whole], translate), strict=True):
        each.read(line)
    failed = [each for each in tagged if each.translation is None]
    texts = [part for each in failed for part in each.passage if isinstance(part, str)]
    pieces = iter(translate_texts(texts, translate))
    for each in failed:
        each.translation = [next(pieces) if isinstance(p, str) else p for p in each.passage]
    return [each.translation or [] for each in tagged]


def _joined(passage: Passage) -> Passage:
    parts: Passage = []
    for part in passage:
        if isinstance(part, str) and parts and isinstance(parts[-1], str):
            parts[-1] += part
        else:
            parts.append(part)
    return parts


class _Tagged:
    """A passage as one line, with tags such as `<g1>`, `</g1>` and `<g2/>` for its codes."""

    def __init__(self, passage: Passage) -> None:
        self.passage, self.is_balanced = passage, True
        self.translation: Passage | None = None
        text = "".join(part for part in passage if isinstance(part, str))
        self._name = "g" * (1 + max(map(len, re.findall(r"</?(g+)\d", text)), default=0))
        self._codes: dict[str, Code] = {}
        pieces, opened = [], list[tuple[str, str]]()
        for part in passage:
            if isinstance(part, str):
                pieces.append(part)
                continue
            tag = f"<{self._name}{len(self._codes) + 1}{'/' * (part.role == ALONE)}>"
            if part.role == OPENS:
                opened.append((part.key, tag))
            elif part.role == CLOSES and opened and opened[-1][0] == part.key:
                tag = "</" + opened.pop()[1][1:]
            elif part.role == CLOSES:
                self.is_balanced = False
            self._codes[tag] = part
            pieces.append(tag)
        self.line, self.is_balanced = "".join(pieces), self.is_balanced and not opened

    def read(self, line: str) -> None:
        pieces = re.split(rf"(</?{self._name}\d+/?>)", line)
        tags = pieces[1::2]
        if sorted(tags) == sorted(self._codes) and _parents(tags) == _parents(self._codes):
            self.translation = [self._codes.get(piece, piece) for piece in pieces]


def _parents(tags: Iterable[str]) -> dict[str, str] | None:
    """The pair that holds each pair, or None if they overlap."""
    parents, opened = {}, [""]
    for tag in tags:
        if tag.startswith("</"):
            if opened.pop() != "<" + tag[2:]:
                return None
        elif not tag.endswith("/>"):
            parents[tag] = opened[-1]
            opened.append(tag)
    return parents
