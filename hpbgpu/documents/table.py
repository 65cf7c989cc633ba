"""The table of formats. A file is known by how it starts, or else by its ending."""

from __future__ import annotations

import re
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack
from importlib import import_module
from pathlib import Path
from typing import BinaryIO, NamedTuple, cast

from hpbgpu.core.errors import InputError
from hpbgpu.documents.base import Format, Request, Unit
from hpbgpu.text.lines import COMPRESSED_ENDINGS, check_expansion, first_bytes, open_input


class Entry(NamedTuple):
    module: str  # in this package; imported only when a file needs it
    endings: tuple[str, ...]
    start: bytes  # a pattern for the first bytes, less NULs and any byte-order mark


_PROLOG = rb"\s*+(?:(?:<\?.*?\?>|<!--.*?-->|<!DOCTYPE[^\[>]*+(?:\[.*?\]\s*)?>)\s*+)*+"
_NO_CELL = rb"(?![^\n]*\} ?(?:\t|\|\|\|)[^\n])"  # the first of two sides may be an object too

# The first that fits is taken. Delimited text has no mark, and takes whatever is left.
FORMATS = (
    Entry("tmx", (".tmx",), _PROLOG + rb"<tmx[\s>]"),
    Entry("xliff", (".xlf", ".xliff", ".sdlxliff", ".mqxliff"), _PROLOG + rb"<(?:\w+:)?xliff[\s>]"),
    Entry("tbx", (".tbx",), _PROLOG + rb"<(?:martif|tbx)[\s>]"),
    Entry("po", (".po",), rb'(?:\s*+#[^\r\n]*+)*+\s*+(?:msgctxt|msgid) +"'),
    Entry("mo", (".mo", ".gmo"), rb"\xde\x12\x04\x95|\x95\x04\x12\xde"),
    Entry("jsonl", (".jsonl", ".ndjson", ".json"), _NO_CELL + rb'[\s\[]*+\{\s*+"[^"\n]*+"\s*+:'),
    Entry("parquet", (".parquet",), rb"PAR1\x15"),
    Entry("ods", (".ods",), rb"PK\x03\x04.*?(?:oasis\.opendocument|content\.xml|META-INF/)"),
    Entry("xlsx", (".xlsx", ".xlsm"), rb"PK\x03\x04"),
    Entry("delimited", (".tsv", ".csv", ".txt"), rb"(?!)"),
)
ENDINGS = tuple(ending for entry in FORMATS for ending in entry.endings)


def ending_of(path: Path) -> str:
    """`.tmx` for `Memory.TMX.gz`."""
    name = Path(path.name.lower())
    return name.with_suffix("").suffix if name.suffix in COMPRESSED_ENDINGS else name.suffix


def read_units(path: Path, request: Request) -> Iterator[Unit]:
    with ExitStack() as stack:
        stream = stack.enter_context(open_input(path))
        if not stream.seekable():  # a pipe: several formats are read twice
            copy = stack.enter_context(tempfile.TemporaryFile())
            shutil.copyfileobj(stream, copy)
            stream = cast(BinaryIO, copy)
        stored, characters = stream.seek(0, 2), 0
        for unit in _format_of(stream, path).units(stream, request):
            # A workbook or a Parquet file can repeat one long string at almost no cost.
            characters += len(unit.source) + sum(map(len, unit.targets))
            check_expansion(request.name, stored, characters)
            yield unit


def _format_of(stream: BinaryIO, path: Path) -> Format:
    start = first_bytes(stream, str(path))
    if start.startswith(b"\xd0\xcf\x11\xe0"):
        problem = "is an old or password-protected workbook. Save it as plain .xlsx or CSV UTF-8."
        raise InputError(path, None, problem)
    # Without its NULs, the ASCII in UTF-16 and UTF-32 reads as it does in UTF-8.
    start = start.replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xfe\xff")
    fitting = [entry for entry in FORMATS if re.match(entry.start, start, re.DOTALL)]
    fitting += [entry for entry in FORMATS if ending_of(path) in entry.endings]
    if not fitting and start.lstrip().startswith(b"<?xml"):
        problem = "is XML, but not TMX, XLIFF or TBX. Export it as one of those."
        raise InputError(path, None, problem)
    return cast(Format, import_module(f"hpbgpu.documents.{[*fitting, FORMATS[-1]][0].module}"))
