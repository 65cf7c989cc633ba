"""One language of a model: a line's pieces, and their tokens."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass, field

from hpbgpu.text.processing import Span
from hpbgpu.text.raw.casing import UPPER, Casing, line_case
from hpbgpu.text.raw.menu_keys import MenuKey, key_place
from hpbgpu.text.raw.scripts import ZERO_WIDTH_SPACE, is_unspaced, visible
from hpbgpu.text.raw.spacing import Spacing
from hpbgpu.text.raw.spans import MARKUP, SpanFinder
from hpbgpu.text.raw.tags import Tag, tags_between
from hpbgpu.text.raw.words import Cutter
from hpbgpu.text.tokens import NO_CAPITAL, SIGNS

_CHUNK = {False: re.compile(r"\S+"), True: re.compile(rf"[^\s{ZERO_WIDTH_SPACE}]+")}


@dataclass
class Pieces:
    """A line cut into words, marks and slots, as it spells them."""

    texts: list[str] = field(default_factory=list)
    starts: list[int] = field(default_factory=list)  # in the line
    ends: list[int] = field(default_factory=list)
    gaps: list[str] = field(default_factory=list)  # the space before each, or ""
    slots: dict[int, Span] = field(default_factory=dict)  # by piece
    tags: list[Tag] = field(default_factory=list)
    key: MenuKey | None = None

    @property
    def spelled(self) -> list[str]:
        """With each slot's text, by which one kind of text may differ from another."""
        texts = list(self.texts)
        for place, span in self.slots.items():
            texts[place] = span.text
        return texts

    def add(self, text: str, start: int, end: int) -> None:
        self.texts.append(text)
        self.starts.append(start)
        self.ends.append(end)


class Scanner:
    """Cuts lines into pieces. For a `source`, what can't be seen is left out."""

    def __init__(self, finder: SpanFinder, cutter: Cutter, source: bool) -> None:
        self.finder, self.cutter, self._source = finder, cutter, source
        self._has_keys = finder.has("menu key")
        self._zero_width = cutter.rules.zero_width
        self._chunks = _CHUNK[source or self._zero_width].finditer

    def scan(self, line: str, given: Sequence[Span] = ()) -> Pieces:
        line, pieces, done = line.rstrip(), Pieces(), 0
        markup: dict[int, list[Span]] = {}  # by the piece after it
        found = self.finder.find(line, given)
        key = key_place(line, found) if self._has_keys else -1
        for span in found:
            self._add_words(pieces, line, done, span.start, key)
            if span.slot in MARKUP:
                markup.setdefault(len(pieces.texts), []).append(span)
            else:
                pieces.slots[len(pieces.texts)] = span
                pieces.add(span.slot, span.start, span.end)
            done = span.end
        self._add_words(pieces, line, done, len(line), key)

        texts, starts, ends = pieces.texts, [*pieces.starts, len(line)], [0, *pieces.ends]
        gaps = [line[end:start] for end, start in zip(ends, starts, strict=True)]
        for place, spans in markup.items():
            before, after = texts[place - 1 : place] or [""], texts[place : place + 1] or [""]
            parted = not any(is_unspaced(edge) for edge in before[0][-1:] + after[0][:1])
            in_word = before[0][-1:].isalnum() and after[0][:1].isalnum()
            bounds = ends[place], starts[place]
            gaps[place], tags = tags_between(line, bounds, spans, place, parted, in_word)
            pieces.tags += tags
        pieces.gaps = [gap if gap in (" ", "") else self._one_space(gap) for gap in gaps[:-1]]
        if self._source and not line.isascii():
            pieces.texts = list(map(visible, texts))
        return pieces

    def _add_words(self, pieces: Pieces, line: str, start: int, end: int, key: int) -> None:
        """`key` is the place of a menu key's mark, which its piece covers but does not spell."""
        cutter = self.cutter
        for found in self._chunks(line, start, end):
            chunk, (at, stop) = found[0], found.span()
            if chunk.isalnum() and not cutter.rules.segmenter:
                pieces.add(chunk, at, stop)
                continue
            if at <= key < stop:
                chunk = line[at:key] + line[key + 1 : stop]
            for piece in cutter.cut(chunk, stop == end):
                size = len(piece)
                if at <= key < at + size:
                    pieces.key, size = MenuKey(len(pieces.texts), key - at, line[key]), size + 1
                if not self._source or visible(piece):
                    pieces.add(piece, at, at + size)
                at += size

    def _one_space(self, gap: str) -> str:
        gap = visible(gap)
        if self._zero_width and gap and not gap.strip(ZERO_WIDTH_SPACE):
            return ZERO_WIDTH_SPACE
        return gap if len(gap) <= 1 and gap != ZERO_WIDTH_SPACE else " "


@dataclass
class Side:
    scanner: Scanner
    spacing: Spacing
    casing: Casing

    def target_tokens(self, pieces: Pieces) -> list[str]:
        """A word loses only those capitals that writing gives back."""
        texts, casing = list(pieces.texts), self.casing
        if line_case(texts) == UPPER:
            forms = list(map(casing.usual, texts))
            texts = [u if casing.upper(u) == t else t for u, t in zip(forms, texts, strict=True)]
            return self.spacing.signed(texts, pieces.gaps, spacers=True)
        unmarked = []
        for stop, place in casing.first_words(texts):
            if stop >= 0 and not casing.rules.later:
                break
            word = texts[place]
            if casing.capital(word) != word:
                unmarked += [stop] * (stop >= 0)
            elif (usual := casing.usual(word)) not in casing.rules.passed_over:
                texts[place] = usual if casing.capital(usual) == word else word
        tokens = self.spacing.signed(texts, pieces.gaps, spacers=True)
        for stop in unmarked:
            mark = tokens[stop].rstrip(SIGNS)
            tokens[stop] = mark + NO_CAPITAL + tokens[stop][len(mark) :]
        return tokens
