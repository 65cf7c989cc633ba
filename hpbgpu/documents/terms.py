"""A glossary's rows. Unlike a corpus's, they may have notes, no translation, or a word such as
`it` that is also a language's code."""

from __future__ import annotations

import re
from collections.abc import Iterator
from functools import cached_property

from hpbgpu.core.errors import InputError, shown
from hpbgpu.core.progress import log
from hpbgpu.documents.base import Request, Unit
from hpbgpu.documents.columns import Layout, Row, Table, usual_width
from hpbgpu.documents.headings import parse_heading
from hpbgpu.documents.sides import other_languages
from hpbgpu.text.languages import language_of
from hpbgpu.text.limits import MOST_COLUMNS

# Translators head their columns in their own language.
_TERM = re.compile(
    r"(?i)(?<![^\W_])(?:terms?|words?|phrase|begriff|benennung|terminus|wort|terme|término|termo"
    r"|termine|termin|terim|термин|термін|术语|術語|用語|용어)(?![^\W_])"
)
_TRANSLATION = re.compile(
    r"(?i)(?:(?:preferred|approved) )?translations?|equivalent|übersetzung|traduction|traducción"
    r"|tradução|traduzione|vertaling|tłumaczenie|çeviri|перевод|переклад|译文|翻译|翻譯|訳語|번역"
)
_LONGEST_CODE = 3


def table_of(
    rows: Iterator[Row], request: Request, has_header: bool = False, is_text: bool = False
) -> Table:
    if request.is_glossary:
        return _TermTable(rows, request, has_header)
    return Table(rows, request, has_header, is_text)


class _TermTable(Table):
    """A row is a header only if it names both sides: `source, Quelle` is a term."""

    def units(self) -> Iterator[Unit]:
        header, sides = self.layout[:2]
        named = max(header.width if header else 0, max(sides) + 1)
        below = (row for row in self._filled if not header or row.line > header.line)
        if wider := next((row for row in below if row.width > named), None):
            problem = (
                f"{shown(wider.cell(wider.width - 1))} is left out as a note. Give a second "
                "translation a row of its own, and quote a term that holds the separator."
            )
            log.warning("%s", InputError(self._request.name, wider.line, problem))
        return super().units()

    @cached_property
    def layout(self) -> Layout:
        name, advice = self._request.name, "Head the columns Term and Translation."
        if self.is_empty:
            raise InputError(name, None, "is empty. Give a term and its translation a row.")
        for row in self._possible_headers:
            if layout := self._by_role(row) if self._has_header else None:
                return layout  # a record may state its own languages
            if sides := self._named_sides(row):
                remark = f"has its header in row {row.line}, so the rows above it are left out."
                is_late = any(r.line < row.line and r.width >= row.width for r in self._filled)
                return Layout(row, sides, remark=remark * is_late)
        if self._has_header:
            problem = 'names no sides. Give a record a term: {"term": "…", "translation": "…"}.'
            raise InputError(name, None, problem)
        width = min(max(row.width for row in self._filled), MOST_COLUMNS)
        first = next(row for row in self._filled if row.width >= usual_width(self._filled))
        used = [at for at in range(width) if any(row.cell(at) for row in self._filled)]
        texts = [at for at in used if not self._is_numbered(first, at)]
        source = (texts or used or [0])[0]
        # A blank second column stays the target, or the notes beside it would be translations.
        sides = source, source + 1
        names = [_plain(first).cell(at) for at in sides]
        stated = [language_of(parse_heading(each).name) or "" for each in names]
        are_long, found = min(map(len, names)) > _LONGEST_CODE, self._by_language(_plain(first))
        is_heading = not names[0] or (len(names[0]) > _LONGEST_CODE and found[0] == [source])
        if len(texts) < 2 and is_heading:
            return Layout(first, sides, is_named=False)
        if stated[0] != stated[1] and list(map(len, stated)) == [2, 2]:
            if (are_long or any(found)) and all(map(language_of, self._request.languages)):
                fault = other_languages(self._request, names, first.line)
                raise InputError(name, first.line, f"{fault.problem} If it is a term: {advice}")
            if are_long:
                return Layout(first, sides, is_named=False)
        elif are_long and stated[0] != stated[1] and sum(map(len, found)) == 1:
            # As "English, Wixarika": no list has every name of a small language.
            sides = sides[::-1] if found in ([[sides[1]], []], [[], [sides[0]]]) else sides
            remark = f"is taken to have its terms under {shown(first.cell(sides[0]))}. If not:"
            return Layout(first, sides, remark=f"{remark} {advice}")
        return Layout(None, sides, is_named=False)

    def _named_sides(self, row: Row) -> tuple[int, int] | None:
        """By language, else by "Term" and "Translation", else by role. Of several, the first."""
        plain = _plain(row)
        headings = list(map(parse_heading, plain.cells))
        sources, targets = self._by_language(plain)
        free = [at for at in range(row.width) if at not in sources + targets]
        terms, translations = (
            [at for at in free if word.fullmatch(row.cell(at))] for word in (_TERM, _TRANSLATION)
        )
        if targets and not sources and (terms or translations):  # it may run the other way
            return (terms + translations)[0], targets[0]
        sources, targets = sources + terms, targets + translations + terms * bool(sources)
        for role, side in enumerate((sources, targets)):
            fitting = (at for at in free if headings[at].role == role and not headings[at].name)
            side += sorted(fitting, key=lambda at: headings[at].is_label)
        if sources and targets and sources[0] != targets[0]:
            return sources[0], targets[0]
        return None


def _plain(row: Row) -> Row:
    """Headings such as `Term (en)` and `English term`, as the language alone."""
    return Row(row.line, [_TERM.sub(" ", cell).strip(" _-:") for cell in row.cells])
