"""gettext's PO files. polib would hold a file whole, so this reads entry by entry."""

from __future__ import annotations

import re
from collections.abc import Iterator
from itertools import chain, islice
from typing import BinaryIO, NamedTuple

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
_ESCAPED = {"n": "\n", "t": "\t", '"': '"', "\\": "\\"}
_CONTROLS = dict(zip("abfrv", "\a\b\f\r\v", strict=True))
_HEADER_WITHIN = 100  # entries; it is the first, unless a tool has sorted them


class Entry(NamedTuple):
    """Lines count from 1."""

    line: int  # of its msgid
    fields: dict[str, list[str]]  # its strings by keyword, still escaped
    is_fuzzy: bool
    first_line: int  # after its comments
    translation_line: int
    last_line: int


def units(stream: BinaryIO, request: Request) -> Iterator[Unit]:
    encoding = stated_encoding(stream, request.name, CHARSET, request.encoding)
    lines = chain.from_iterable(map(split_block, stream_blocks(stream, request.name, encoding)))
    messages = (_message(entry, encoding) for entry in entries(lines, request.name))
    first = list(islice(messages, _HEADER_WITHIN))
    header = next((each.forms[0] for each in first if not each.singular), "")
    return message_units(
        (each for each in chain(first, messages) if each.singular), header, request
    )


def entries(lines: Iterator[str], name: str) -> Iterator[Entry]:
    fields: dict[str, list[str]] = {}
    starts: dict[str, int] = {}  # each keyword's line
    keyword, last, size, is_fuzzy, next_is_fuzzy = "", 0, 0, False, False

    def entry() -> Entry:
        first = min(starts.values())
        translations = [line for key, line in starts.items() if key.startswith("msgstr")]
        if "msgid" not in starts or not translations:
            problem = "this entry lacks its msgid or its msgstr. Add it, or copy the file again."
            raise InputError(name, starts.get("msgid", first), problem)
        return Entry(starts["msgid"], fields, is_fuzzy, first, translations[0], last)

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
                yield entry()
            fields, starts, size, is_fuzzy, next_is_fuzzy = {}, {}, 0, next_is_fuzzy, False
        if statement[1] in fields:
            raise InputError(name, number, f"has a second {statement[1]}. Add its msgid above it.")
        keyword, size, last = statement[1] or keyword, size + len(line), number
        starts.setdefault(keyword, number)
        if size > MOST_UNIT_CHARACTERS:
            raise unit_too_large(name, starts.get("msgid", number))
        fields.setdefault(keyword, []).extend(_STRING.findall(statement[2]))
    if fields:
        yield entry()


def _message(entry: Entry, encoding: str) -> Message:
    texts = {key: unescaped("".join(parts), encoding) for key, parts in entry.fields.items()}
    forms = [text for keyword, text in texts.items() if keyword.startswith("msgstr")]
    is_draft = entry.is_fuzzy and texts["msgid"]  # a header is often marked so, and still holds
    return Message(entry.line, texts["msgid"], texts.get("msgid_plural"), [] if is_draft else forms)


def unescaped(text: str, encoding: str, keep_controls: bool = False) -> str:
    def meaning(escape: re.Match[str]) -> str:
        if escape[2] in _CONTROLS:
            return _CONTROLS[escape[2]] if keep_controls else " "
        if escape[2]:
            return _ESCAPED.get(escape[2], escape[0])
        numbers = escape[1].split("\\")[1:]  # bytes in the file's encoding
        values = (int(each[1:], 16) if each[0] == "x" else int(each, 8) for each in numbers)
        return bytes(values).decode(encoding, "replace")

    return _ESCAPE.sub(meaning, text)
