"""The one place where bytes become lines of text.

It undoes gzip, byte-order marks, UTF-16 and UTF-32, CRLF and decomposed accents. Only LF
ends a line, unless the file has none and uses CR.
"""

from __future__ import annotations

import codecs
import gzip
import io
import unicodedata
import zlib
from collections.abc import Iterator
from itertools import chain
from pathlib import Path
from typing import Any, BinaryIO

from hpbgpu.core.errors import HpbgpuError, InputError

_CHUNK_BYTES = 1 << 22
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)


def normalise(text: str) -> str:
    return unicodedata.normalize("NFC", text.replace("\ufeff", ""))


def read_lines(path: Path, encoding: str = "utf-8") -> list[str]:
    return [line for block in read_blocks(path, encoding) for line in split_block(block)]


def split_block(block: str) -> list[str]:
    return block[:-1].split("\n")


def read_blocks(path: Path, encoding: str = "utf-8") -> Iterator[str]:
    """A file's text, in blocks of whole lines that each end in LF."""
    with open_input(path) as stream:
        yield from stream_blocks(stream, str(path), encoding)


def open_input(path: Path) -> BinaryIO:
    try:
        return open(path, "rb")
    except FileNotFoundError:
        raise InputError(path, None, "there is no such file. Check the path.") from None
    except OSError as error:
        raise InputError(path, None, f"can't be read ({error.strerror}).") from None


def stream_blocks(
    stream: BinaryIO, name: str, encoding: str = "utf-8", chunk_bytes: int = _CHUNK_BYTES
) -> Iterator[str]:
    """Like `read_blocks`. Lines come as soon as they arrive, so a pipe need not fill first."""
    chunks = _chunks(stream, name, chunk_bytes)
    head = b""
    for chunk in chunks:
        head += chunk
        if len(head) >= 4 or b"\n" in head:
            break
    encoding = _detect(head, encoding)
    decoder = codecs.getincrementaldecoder(encoding)()
    lines, rest = 0, []
    for chunk in chain([head], chunks, [b""]):
        try:
            text = decoder.decode(chunk, final=not chunk)
        except UnicodeError as error:
            raise _undecodable(name, lines, encoding, error) from None
        if "\0" in text:
            line = lines + text.count("\n", 0, text.index("\0")) + 1
            raise InputError(name, line, "holds a NUL byte, so it is not text. Save it as UTF-8.")
        whole, newline, tail = text.rpartition("\n")
        if newline:
            block = "".join([*rest, whole, newline])
            lines, rest = lines + block.count("\n"), []
            yield normalise(block.replace("\r\n", "\n"))
        rest.append(tail)
    if last := normalise("".join(rest)):
        # A file with no LF at all has CR line ends, if any.
        last = last.removesuffix("\r")
        yield (last if lines else last.replace("\r", "\n")) + "\n"


def _chunks(stream: BinaryIO, name: str, size: int) -> Iterator[bytes]:
    source: Any = stream if hasattr(stream, "peek") else io.BufferedReader(stream)  # type: ignore[type-var]
    try:
        if source.peek(2)[:2] == b"\x1f\x8b":
            unzipped = gzip.GzipFile(fileobj=source)
            yield from iter(lambda: unzipped.read(size), b"")
        else:
            yield from iter(lambda: source.read1(size), b"")
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise InputError(name, None, f"is a damaged gzip file ({error}). Copy it again.") from None


def _detect(head: bytes, encoding: str) -> str:
    try:
        "".encode(encoding)
    except LookupError:
        raise HpbgpuError(
            f"encoding={encoding} is not known. Try utf-8, cp1252, latin-1, gbk or shift_jis."
        ) from None
    for mark, marked in _MARKS:
        if head.startswith(mark):
            return marked
    # UTF-16 with no mark: spaces and line ends put NULs on every other byte.
    even, odd = head[:4096:2].count(0), head[1:4096:2].count(0)
    if encoding == "utf-8" and max(even, odd) > max(1, min(len(head), 4096) // 40):
        if odd > 4 * even:
            return "utf-16-le"
        if even > 4 * odd:
            return "utf-16-be"
    return encoding


def _undecodable(name: str, lines: int, encoding: str, error: UnicodeError) -> InputError:
    if isinstance(error, UnicodeDecodeError):
        lines += error.object[: error.start].decode(encoding, "replace").count("\n")
    return InputError(
        name,
        lines + 1,
        f"is not valid {encoding}. Save it as UTF-8, or name its encoding, as in "
        "encoding=cp1252, encoding=latin-1, encoding=gbk or encoding=shift_jis.",
    )
