"""HTML: each run of text and inline tags between two block tags is a passage."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterator
from functools import partial
from html import escape
from html.parser import HTMLParser
from itertools import groupby
from typing import NamedTuple

from hpbgpu.documents.base import Request
from hpbgpu.documents.filling.passages import (
    ALONE,
    CLOSES,
    OPENS,
    Code,
    Passage,
    Translate,
    has_words,
    spliced,
    translate_passages,
    written,
)

CHARSET = rb"(?i)<meta[^<>]{,200}?charset\s*=\s*[\"']?([\w.:-]+)"


def _names(names: str) -> frozenset[str]:
    return frozenset(names.split())


_INLINE = _names(
    "a abbr acronym b bdi bdo big cite code data del dfn em font i img input ins kbd mark nobr q "
    "s samp small span strike strong sub sup time tt u var wbr"
)
_VERBATIM = _names("code kbd math pre samp script style svg textarea tt var xmp")
_VOID = _names("area base br col embed hr img input link meta param source track wbr")
# An end tag may be left out before these start tags.
_CELL_ENDS = _names("td th tr tbody tfoot")
_ENDED_BY = {
    "p": _names(
        "address article aside blockquote dd details div dl dt fieldset figure footer form h1 h2 "
        "h3 h4 h5 h6 header hr li main nav ol p pre section table td th tr ul"
    ),
    "li": _names("li"),
    "dt": _names("dt dd"),
    "dd": _names("dt dd"),
    "td": _CELL_ENDS,
    "th": _CELL_ENDS,
    "tr": _names("tr tbody tfoot"),
    "option": _names("option optgroup"),
    "head": _names("body"),
}


class _Token(NamedTuple):
    start: int
    text: str | None  # of a text, with its character references resolved
    tag: str = ""
    role: int = ALONE
    is_inline: bool = True
    is_fixed: bool = False  # it lies in an element that is not to be translated


class _Tokenizer(HTMLParser):
    def __init__(self, document: str) -> None:
        super().__init__()
        self.tokens: list[_Token] = []
        self._lines = [0, *(end.end() for end in re.finditer("\n", document))]
        self._open, self._counts = [("", False)], Counter[str]()  # tags, and whether fixed
        self.feed(document)
        self.close()

    def _add(self, text: str | None, tag: str = "", role: int = ALONE) -> None:
        line, column = self.getpos()
        is_inline = not tag or tag in _INLINE
        start, is_fixed = self._lines[line - 1] + column, self._open[-1][1]
        self.tokens.append(_Token(start, text, tag, role, is_inline, is_fixed))

    def _pop(self) -> str:
        self._counts[tag := self._open.pop()[0]] -= 1
        return tag

    def handle_starttag(self, tag: str, attrs: list[tuple[str, str | None]]) -> None:
        while tag in _ENDED_BY.get(self._open[-1][0], ()):
            self._pop()
        if tag in _VOID:
            return self._add(None, tag)
        values = {name: (value or "").lower() for name, value in attrs}
        is_fixed = self._open[-1][1] and values.get("translate") not in ("yes", "")
        is_fixed |= tag in _VERBATIM or values.get("translate") == "no"
        self._open.append((tag, is_fixed or "notranslate" in values.get("class", "").split()))
        self._counts[tag] += 1
        self._add(None, tag, OPENS)

    def handle_startendtag(self, tag: str, attrs: list[tuple[str, str | None]]) -> None:
        self._add(None, tag)

    def handle_endtag(self, tag: str) -> None:
        self._add(None, tag, CLOSES)
        while self._counts[tag] and self._pop() != tag:
            pass

    def handle_data(self, data: str) -> None:
        self._add(data)

    def handle_comment(self, data: str) -> None:
        self._add(None)

    def handle_decl(self, decl: str) -> None:
        self._add(None, "!doctype")

    handle_pi = unknown_decl = handle_comment


def fill(document: str, request: Request, translate: Translate) -> str:
    found = list(_passages(document))
    translations = translate_passages(
        [passage for _, _, passage in found], translate, request.keeps_tags
    )
    edits = [
        (start, end, written(translation, partial(escape, quote=False)))
        for (start, end, _), translation in zip(found, translations, strict=True)
    ]
    return spliced(document, edits)


def _passages(document: str) -> Iterator[tuple[int, int, Passage]]:
    # A tag that the file's end cuts off is not text. Python's parser is slow to find that out.
    unclosed = re.compile(r"<[a-zA-Z/!?]").search(document, document.rfind(">") + 1)
    document = document[: unclosed.start()] if unclosed else document
    tokens = _Tokenizer(document).tokens
    ends = [*(token.start for token in tokens[1:]), len(document)]
    for is_inline, group in groupby(zip(tokens, ends, strict=False), lambda x: x[0].is_inline):
        run = list(group)
        if is_inline and has_words(passage := _passage(document, run)):
            # The indent and the line ends around the text stay.
            start, end = run[0][0].start, run[-1][1]
            if isinstance(first := passage[0], str):
                passage[0], start = first.lstrip(" "), end - len(document[start:end].lstrip(_SPACE))
            if isinstance(last := passage[-1], str):
                passage[-1], end = last.rstrip(" "), start + len(document[start:end].rstrip(_SPACE))
            yield start, end, passage


_SPACE = " \t\r\n\f"


def _passage(document: str, run: list[tuple[_Token, int]]) -> Passage:
    passage: Passage = []
    for is_fixed, group in groupby(run, lambda each: each[0].is_fixed):
        tokens = list(group)
        if is_fixed:
            passage.append(Code(document[tokens[0][0].start : tokens[-1][1]]))
            continue
        for token, end in tokens:
            if token.text is None:
                passage.append(Code(document[token.start : end], token.role, token.tag))
            else:
                passage.append(re.sub(f"[{_SPACE}]+", " ", token.text))
    return passage
