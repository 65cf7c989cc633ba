"""gettext's PO files. polib would hold a file whole, so this reads entry by entry."""

from __future__ import annotations

import re
from collections.abc import Iterator
from itertools import chain, islice
from typing import BinaryIO

from hpbgpu.core.errors import InputError, shown
from hpbgpu.documents.base import Request, Unit, unit_too_large
from hpbgpu.documents.messages import CHARSET, Message, message_units
from hpbgpu.text.limits import MOST_UNIT_CHARACTERS
from hpbgpu.text.lines import split_block, stated_encoding, stream_blocks

_STATEMENT = re.compile(
    r"(msgctxt|msgid_plural|msgid|msgstr(?:\[\d{1,2}\])?|domain)?"
    r'\s*+((?:"(?:[^"\\]++|\\.)*+"\s*+)++)(?:#.*)?'
)
_STRING = re.compile(r'"((?:[^"\\]++|\\.)*+)"')
_ESCAPE = re.compile(r"((?:\\[0-3]?[0-7]{1,2}|\\x[0-9a-fA-F]{1,2})++)|\\(.)")
_ESCAPED = {"n": "\n", "t": "\t", '"': '"', "\\": "\\", **dict.fromkeys("abfrv", " ")}
_HEADER_WITHIN = 100  # entries; it is the first, unless a tool has sorted them


def units(stream: BinaryIO, request: Request) -> Iterator[Unit]:
    encoding = stated_encoding(stream, request.name, CHARSET, request.encoding)
    lines = chain.from_iterable(map(split_block, stream_blocks(stream, request.name, encoding)))
    messages = (
        _message(line, fields, is_fuzzy, request.name, encoding)
        for line, fields, is_fuzzy in _entries(lines, request.name)
    )
    first = list(islice(messages, _HEADER_WITHIN))
    header = next((each.forms[0] for each in first if not each.singular), "")
    return message_units(
        (each for each in chain(first, messages) if each.singular), header, request
    )


def _entries(lines: Iterator[str], name: str) -> Iterator[tuple[int, dict[str, list[str]], bool]]:
    """Each entry's line, its strings by keyword, and whether it is fuzzy."""
    fields: dict[str, list[str]] = {}
    keyword, start, size, is_fuzzy, next_is_fuzzy = "", 0, 0, False, False
    for number, line in enumerate(map(str.strip, lines), 1):
        if line.startswith("#,"):
            next_is_fuzzy |= "fuzzy" in line.replace(",", " ").split()
        elif line.startswith("#~"):  # an obsolete entry, which the flags above belong to
            next_is_fuzzy = False
        if not line or line.startswith("#"):
            continue
        statement = _STATEMENT.fullmatch(line)
        if not statement or not (statement[1] or keyword):
            problem = f'{shown(line)} is not PO. A line is a keyword and a "quoted string", in '
            raise InputError(name, number, problem + 'which a quote is written \\".')
        if statement[1] == "domain":
            continue
        if statement[1] in ("msgctxt", "msgid") and (statement[1], keyword) != ("msgid", "msgctxt"):
            if fields:
                yield start, fields, is_fuzzy
            fields, size, is_fuzzy, next_is_fuzzy = {}, 0, next_is_fuzzy, False
        if statement[1] == "msgid" or not fields:
            start = number
        if statement[1] in fields:
            raise InputError(name, number, f"has a second {statement[1]}. Add its msgid above it.")
        keyword, size = statement[1] or keyword, size + len(line)
        if size > MOST_UNIT_CHARACTERS:
            raise unit_too_large(name, start)
        fields.setdefault(keyword, []).extend(_STRING.findall(statement[2]))
    if fields:
        yield start, fields, is_fuzzy


def _message(
    line: int, fields: dict[str, list[str]], is_fuzzy: bool, name: str, encoding: str
) -> Message:
    texts = {keyword: _unescaped("".join(parts), encoding) for keyword, parts in fields.items()}
    forms = [text for keyword, text in texts.items() if keyword.startswith("msgstr")]
    if "msgid" not in texts or not forms:
        problem = "this entry lacks its msgid or its msgstr. Add it, or copy the file again."
        raise InputError(name, line, problem)
    is_draft = is_fuzzy and texts["msgid"]  # a header is often marked so, and still holds
    return Message(line, texts["msgid"], texts.get("msgid_plural"), [] if is_draft else forms)


def _unescaped(text: str, encoding: str) -> str:
    def meaning(escape: re.Match[str]) -> str:
        if escape[2]:
            return _ESCAPED.get(escape[2], escape[0])
        numbers = escape[1].split("\\")[1:]  # bytes in the file's encoding
        values = (int(each[1:], 16) if each[0] == "x" else int(each, 8) for each in numbers)
        return bytes(values).decode(encoding, "replace")

    return _ESCAPE.sub(meaning, text)
