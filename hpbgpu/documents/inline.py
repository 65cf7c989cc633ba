"""The text of a segment of TMX or XLIFF, without the codes of the document that it came from.

Formatting goes and the words inside it stay. A code that stands for a value, such as `%s` or
`{name}`, is part of the sentence and stays too.
"""

from __future__ import annotations

import html
import re
import sys
from collections.abc import Iterator, Mapping
from xml.etree.ElementTree import Element

# What these hold is the other document's markup. All others, such as `g`, `pc`, `hi` and `mrk`,
# hold the sentence's words.
_FORMATTING = frozenset(("bpt", "ept", "it", "ut", "bx", "ex", "sc", "ec", "sm", "em"))
_STANDALONE = frozenset(("ph", "x"))
_VALUE = re.compile(r"[^<>\\\n]{1,80}")  # neither a tag nor RTF
_BREAK = "\0"  # where a code stood that may have parted two words; XML has no NUL


def plain_text(segment: Element | None, codes: Mapping[str, str] | None = None) -> str:
    """`codes` is XLIFF 2's original data, by id."""
    if segment is None:
        return ""
    if not len(segment):
        return segment.text or ""
    text = re.sub("\0+", _BREAK, "".join(_fragments(segment, codes or {})))
    return re.sub(r"(?<=\S)\0(?=\w)", " ", text).replace(_BREAK, "")


def is_translatable(segment: Element | None) -> bool:
    """Whether it has any text outside of codes, and of marks that protect what they hold."""
    if segment is None or segment.tag in _FORMATTING or segment.tag in _STANDALONE:
        return False
    if segment.get("mtype") == "protected" or segment.get("translate") == "no":
        return False
    texts = segment.text, *(child.tail for child in segment)
    return any(text and text.strip() for text in texts) or any(map(is_translatable, segment))


def _fragments(element: Element, codes: Mapping[str, str]) -> Iterator[str]:
    yield element.text or ""
    for child in element:
        if child.tag in _STANDALONE:
            yield _value(child, codes)
        elif child.tag == "cp":
            yield _character(child.get("hex", ""))
        elif child.tag not in _FORMATTING and child.get("mtype") != "x-sdl-deleted":
            yield from _fragments(child, codes)
        yield child.tail or ""


def _value(code: Element, codes: Mapping[str, str]) -> str:
    native = code.text or codes.get(code.get("dataRef", ""))
    for text in (native, code.get("equiv-text"), code.get("equiv"), code.get("disp")):
        if text and _VALUE.fullmatch(text) and not len(code):
            return html.unescape(text) if text.endswith(";") else text
    return _BREAK


def _character(digits: str) -> str:
    """XLIFF 2's way to write what XML forbids: nearly always a control character."""
    number = int(digits, 16) if re.fullmatch("[0-9a-fA-F]{1,6}", digits) else 0
    return chr(number) if number <= sys.maxunicode and chr(number).isprintable() else " "
