"""gettext's compiled catalogs. They have no lines, so messages give an entry's number."""

from __future__ import annotations

import struct
from collections.abc import Iterator
from typing import BinaryIO

import polib

from hpbgpu.core.errors import InputError
from hpbgpu.documents.archives import unpacked
from hpbgpu.documents.base import Request, Unit
from hpbgpu.documents.messages import CHARSET, Message, message_units
from hpbgpu.text.lines import check_expansion, encoding_in

_ORDERS = {b"\xde\x12\x04\x95": "<", b"\x95\x04\x12\xde": ">"}


def units(stream: BinaryIO, request: Request) -> Iterator[Unit]:
    with unpacked(stream, request.name) as plain:
        content = plain.read()  # its tables point all over the file
    try:
        header = _checked_header(content, request.name)
        encoding = encoding_in(header, CHARSET, request.encoding)
        catalog = polib.mofile(content, encoding=encoding)
    except UnicodeError:
        problem = f"is not valid {encoding}, or states another charset. Give its PO file instead."
        raise InputError(request.name, None, problem) from None
    except (OSError, ValueError, LookupError, struct.error):
        problem = "is not a whole MO file. Copy it again, or give its PO file."
        raise InputError(request.name, None, problem) from None
    messages = (
        Message(
            number,
            entry.msgid,
            entry.msgid_plural or None,
            list(entry.msgstr_plural.values()) or [entry.msgstr],
        )
        for number, entry in enumerate(catalog, 1)
    )
    return message_units(messages, header.decode("latin-1"), request)


def _checked_header(content: bytes, name: str) -> bytes:
    """The translation of the empty string. polib trusts the tables, so they are checked here."""
    order = _ORDERS[content[:4]]
    count, *starts = struct.unpack_from(order + "3I", content, 8)
    originals, translations = (
        list(struct.iter_unpack(order + "2I", content[start : start + 8 * count]))
        for start in starts
    )
    strings = originals + translations  # each a length and an offset
    if len(strings) < 2 * count or max(map(sum, strings), default=0) > len(content):
        raise ValueError("cut off")
    check_expansion(name, len(content), sum(length for length, _ in strings))
    length, offset = translations[0] if count and not originals[0][0] else (0, 0)
    return content[offset : offset + length]
