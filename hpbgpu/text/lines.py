"""The one place where bytes become lines of text.

It undoes compression, byte-order marks, UTF-16 and UTF-32, CRLF and decomposed accents. Only
LF ends a line, unless the file has none and uses CR.
"""

from __future__ import annotations

import codecs
import io
import re
import unicodedata
import zlib
from collections.abc import Callable, Iterator
from importlib import import_module
from itertools import chain
from pathlib import Path
from typing import Any, BinaryIO

from hpbgpu.core.errors import HpbgpuError, InputError
from hpbgpu.core.progress import log
from hpbgpu.text.limits import LONG_LINE, MOST_LINE_CHARACTERS

# Gets the error of a line that can't be read. If it returns, the line is read as empty.
Skip = Callable[[InputError], None]

_CHUNK_BYTES = 1 << 22
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_COMPRESSIONS = {"gzip": rb"\x1f\x8b", "bz2": rb"BZh\d(1AY&SY|\x17rE8P)", "lzma": rb"\xfd7zXZ\0"}
_ARCHIVES = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
# Stands in for bytes that don't decode. No valid text holds a lone surrogate.
_INVALID = "\udfff"
codecs.register_error("hpbgpu.mark", lambda error: (_INVALID, error.end))


def normalise(text: str) -> str:
    return unicodedata.normalize("NFC", text.replace("\ufeff", ""))


def read_lines(path: Path, encoding: str = "utf-8", skip: Skip | None = None) -> list[str]:
    return [line for block in read_blocks(path, encoding, skip) for line in split_block(block)]


def split_block(block: str) -> list[str]:
    return block[:-1].split("\n")


def read_blocks(
    path: Path, encoding: str = "utf-8", skip: Skip | None = None, keep_marks: bool = False
) -> Iterator[str]:
    """A file's text, in blocks of whole lines that each end in LF.

    With `keep_marks`, a byte-order mark past the start is text, as other tools' tables have it.
    """
    with open_input(path) as stream:
        yield from stream_blocks(stream, str(path), encoding, skip=skip, keep_marks=keep_marks)


def open_input(path: Path) -> BinaryIO:
    try:
        return open(path, "rb")
    except FileNotFoundError:
        raise InputError(path, None, "there is no such file. Check the path.") from None
    except OSError as error:
        raise InputError(path, None, f"can't be read ({error.strerror}).") from None


def skip_long_lines(error: InputError) -> None:
    """A `Skip` for training text, where any other fault means that the encoding is wrong."""
    if error.problem != LONG_LINE:
        raise error
    log.warning("%s It is skipped.", error)


def stream_blocks(
    stream: BinaryIO,
    name: str,
    encoding: str = "utf-8",
    chunk_bytes: int = _CHUNK_BYTES,
    skip: Skip | None = None,
    keep_marks: bool = False,
) -> Iterator[str]:
    """Like `read_blocks`. Lines come as soon as they arrive, so a pipe need not fill first."""
    chunks = _chunks(stream, name, chunk_bytes)
    head = b""
    for chunk in chunks:
        head += chunk
        if len(head) >= 4 or b"\n" in head:
            break
    encoding = _detect(head, name, encoding)
    lines = 0
    for block in _whole_lines(_decoded(chain([head], chunks), name, encoding), skip is None):
        if _INVALID in block or "\0" in block or _has_long_line(block):
            kept = split_block(block)
            for place, line in enumerate(kept):
                if problem := _fault(line, encoding):
                    error = InputError(name, lines + place + 1, problem)
                    if skip is None:
                        raise error
                    skip(error)
                    kept[place] = ""
            block = "\n".join(kept) + "\n"
        lines += block.count("\n")
        yield unicodedata.normalize("NFC", block) if keep_marks else normalise(block)


def _whole_lines(texts: Iterator[str], stop_at_long_line: bool) -> Iterator[str]:
    """Blocks that end in LF. Of a line over the limit, only enough is kept to show that it is."""
    rest, ending = "", ""
    for text in texts:
        rest += text
        if not ending and "\n" in text:
            ending = "\n"
        elif not ending and len(rest) > MOST_LINE_CHARACTERS and "\r" in rest[:-1]:
            ending = "\r"
        if ending == "\r":
            rest = rest.replace("\r", "\n")
        whole, newline, rest = rest.rpartition("\n")
        if newline:
            # Twice, for the CR CR LF that a second conversion to Windows's line ends leaves.
            yield (whole + newline).replace("\r\n", "\n").replace("\r\n", "\n")
        if len(rest) > MOST_LINE_CHARACTERS + 2:
            rest = rest[:MOST_LINE_CHARACTERS] + "..."
            if stop_at_long_line:
                break
    # Ctrl-Z marks the end of a file from some Windows tools.
    if (rest := rest.removesuffix("\x1a")).strip("\ufeff"):
        rest = rest.removesuffix("\r")
        yield (rest if ending else rest.replace("\r", "\n")) + "\n"


def _has_long_line(block: str) -> bool:
    start = 0
    while len(block) - start > MOST_LINE_CHARACTERS:
        start = block.rfind("\n", start, start + MOST_LINE_CHARACTERS + 1) + 1
        if not start:
            return True
    return False


def _fault(line: str, encoding: str) -> str | None:
    if "\0" in line:
        return "holds a NUL byte, so it is not text. Save it as UTF-8."
    if _INVALID in line:
        return _not_valid(encoding)
    return LONG_LINE if len(line) > MOST_LINE_CHARACTERS else None


def _not_valid(encoding: str) -> str:
    return (
        f"is not valid {encoding.removesuffix('-sig')}. Save it as UTF-8, or name its encoding, "
        "as in encoding=cp1252, encoding=latin-1, encoding=gbk or encoding=shift_jis."
    )


def _decoded(chunks: Iterator[bytes], name: str, encoding: str) -> Iterator[str]:
    decoder = codecs.getincrementaldecoder(encoding)("hpbgpu.mark")
    try:
        yield from map(decoder.decode, chunks)
        yield decoder.decode(b"", final=True)
    except UnicodeError:  # as from utf-16 with no byte-order mark
        raise InputError(name, None, _not_valid(encoding)) from None


def _chunks(stream: BinaryIO, name: str, size: int) -> Iterator[bytes]:
    source: Any = stream if hasattr(stream, "peek") else io.BufferedReader(stream)
    if not (start := source.peek(10)):
        return  # reading again would make a terminal wait for a second Ctrl-D
    if start.startswith(_ARCHIVES):
        problem = "is a workbook or an archive, not text. Save it as CSV UTF-8, or unpack it."
        raise InputError(name, None, problem)
    kind = next((kind for kind, mark in _COMPRESSIONS.items() if re.match(mark, start)), None)
    if kind is None:
        yield from iter(lambda: source.read1(size), b"")
        return
    module = import_module(kind)
    try:
        with module.open(source) as unpacked:
            yield from iter(lambda: unpacked.read(size), b"")
    except (EOFError, OSError, zlib.error, getattr(module, "LZMAError", OSError)) as error:
        problem = f"is a damaged {kind} file ({error}). Copy it again."
        raise InputError(name, None, problem) from None


def _detect(head: bytes, name: str, encoding: str) -> str:
    try:
        " ".encode(encoding)
    except (LookupError, ValueError):
        raise HpbgpuError(
            f"encoding={encoding} is not known. Try utf-8, cp1252, latin-1, gbk or shift_jis."
        ) from None
    for mark, marked in _MARKS:
        if head.startswith(mark):
            return marked
    if not codecs.lookup(encoding).name.startswith("utf"):
        # One setting covers all files of a command, and often only one has a legacy encoding.
        text = codecs.getincrementaldecoder("utf-8")("hpbgpu.mark").decode(head)
        if _INVALID not in text and len(text) - len(text.encode("ascii", "ignore")) >= 4:
            log.warning("%s is valid UTF-8, so it is read as that, not as %s.", name, encoding)
            return "utf-8"
    # UTF-16 with no mark: spaces and line ends put NULs on every other byte.
    even, odd = head[:4096:2].count(0), head[1:4096:2].count(0)
    if max(even, odd) > max(1, min(len(head), 4096) // 40) and "32" not in encoding:
        if odd > 4 * even:
            return "utf-16-le"
        if even > 4 * odd:
            return "utf-16-be"
    return encoding
