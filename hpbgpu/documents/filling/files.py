"""A whole document, from its bytes to the bytes of its translation."""

from __future__ import annotations

import codecs
import io
from importlib import import_module
from typing import BinaryIO, Protocol, cast

from hpbgpu.core.errors import InputError
from hpbgpu.documents.base import Request
from hpbgpu.documents.filling.passages import Translate
from hpbgpu.text.limits import MOST_DOCUMENT_BYTES
from hpbgpu.text.lines import stated_encoding, stream_text

FILLED_FORMATS = "html", "po", "xliff"  # each has a module here
_MARKS = {  # UTF-32's first, as one of them starts like UTF-16's
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
    codecs.BOM_UTF8: "utf-8",
}


class Filler(Protocol):
    CHARSET: bytes  # a pattern that finds the encoding which the file states

    def fill(self, document: str, request: Request, translate: Translate) -> str: ...


def fill_text(document: str, kind: str, request: Request, translate: Translate) -> str:
    mark = "\ufeff" * document.startswith("\ufeff")
    return mark + _filler(kind).fill(document.removeprefix(mark), request, translate)


def fill_file(stream: BinaryIO, kind: str, request: Request, translate: Translate) -> bytes:
    """HTML and XLIFF keep their encoding, and write what it lacks as character references."""
    stored = stream.read(MOST_DOCUMENT_BYTES + 1)
    if len(stored) > MOST_DOCUMENT_BYTES:
        problem = f"is over the limit of {MOST_DOCUMENT_BYTES >> 20} MB a document. Split it."
        raise InputError(request.name, None, problem)
    mark = next((mark for mark in _MARKS if stored.startswith(mark)), b"")
    encoding = _MARKS.get(mark) or stated_encoding(
        io.BytesIO(stored), request.name, _filler(kind).CHARSET, request.encoding
    )
    # This reader names the line of a fault. Its own text has lost the line ends that we keep.
    read = "".join(stream_text(io.BytesIO(stored), request.name, encoding))
    try:
        document = stored.removeprefix(mark).decode(encoding)
    except UnicodeError:
        document = "\0"
    if "\0" in document:  # compressed, or UTF-16 with no mark
        document, encoding = read, "utf-8"
    filled = fill_text(document, kind, request._replace(encoding=encoding), translate)
    return filled.encode() if kind == "po" else mark + filled.encode(encoding, "xmlcharrefreplace")


def _filler(kind: str) -> Filler:
    return cast(Filler, import_module(f"{__package__}.{kind}"))
