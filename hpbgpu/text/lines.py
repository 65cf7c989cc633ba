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
from hpbgpu.text.limits import (
    FREELY_UNPACKED_BYTES,
    LONG_LINE,
    MOST_EXPANSION,
    MOST_LINE_CHARACTERS,
)

# Gets the error of a line that can't be read. If it returns, the line is read as empty.
Skip = Callable[[InputError], None]

COMPRESSED_ENDINGS = (".gz", ".bz2", ".xz")

_CHUNK_BYTES, _START_BYTES = 1 << 22, 1 << 16
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_COMPRESSIONS = {"gzip": rb"\x1f\x8b", "bz2": rb"BZh\d(1AY&SY|\x17rE8P)", "lzma": rb"\xfd7zXZ\0"}
_ARCHIVE = "is a workbook or an archive, not text. Save it as CSV UTF-8, or unpack it."
_NOT_TEXT = {
    b"PK\x03\x04": _ARCHIVE,
    b"\xd0\xcf\x11\xe0": _ARCHIVE,
    b"\x28\xb5\x2f\xfd": "is packed with Zstandard. Unpack it, or use gzip, bzip2 or xz.",
    b"mmap lm http": "is a language model in KenLM's binary format, which can't be read. Give "
    "the ARPA file that it was built from.",
}
_ASCII_SAMPLE = "<a \\u0041>\n"  # reads as itself in any encoding that a file can state in ASCII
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
    texts, encoding = _opened(stream, name, encoding, chunk_bytes)
    lines = 0
    for block in _whole_lines(texts, skip is None):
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


def stream_text(stream: BinaryIO, name: str, encoding: str) -> Iterator[str]:
    """For formats whose lines mean nothing: the text in pieces of any length, not normalised."""
    texts, encoding = _opened(stream, name, encoding, _CHUNK_BYTES // 4)
    line, after_return = 1, False
    for text in filter(None, texts):
        rest, after_return = text.removeprefix("\n" * after_return), text.endswith("\r")
        text = rest.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
        for mark in ("\0", _INVALID):
            if (at := text.find(mark)) >= 0:
                raise InputError(name, line + text.count("\n", 0, at), _fault(mark, encoding) or "")
        line += text.count("\n")
        yield text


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


def _opened(
    stream: BinaryIO, name: str, encoding: str, chunk_bytes: int
) -> tuple[Iterator[str], str]:
    """The decoded text, and the encoding that it turned out to have."""
    chunks, head = unpacked_chunks(stream, name, chunk_bytes), b""
    for chunk in chunks:
        head += chunk
        if len(head) >= 4 or b"\n" in head:
            break
    for start, problem in _NOT_TEXT.items():
        if head.startswith(start):
            raise InputError(name, None, problem)
    encoding = _detect(head, name, encoding)
    return _decoded(chain([head], chunks), name, encoding), encoding


def compression_of(start: bytes) -> str | None:
    """The module that unpacks a file with these first ten bytes."""
    return next((kind for kind, mark in _COMPRESSIONS.items() if re.match(mark, start)), None)


def unpacked_chunks(stream: BinaryIO, name: str, size: int = _CHUNK_BYTES) -> Iterator[bytes]:
    source: Any = io.BufferedReader(stream) if isinstance(stream, io.RawIOBase) else stream
    if hasattr(source, "peek"):
        start = source.peek(10)
    else:  # bytes in memory
        start = source.read(10)
        source.seek(-len(start), io.SEEK_CUR)
    if not start:
        return  # reading again would make a terminal wait for a second Ctrl-D
    kind = compression_of(start)
    if kind is None:
        yield from iter(lambda: source.read1(size), b"")
        return
    module, packed, total = import_module(kind), _Counted(source), 0
    try:
        with module.open(packed) as unpacked:
            for chunk in iter(lambda: unpacked.read(size), b""):
                total += len(chunk)
                check_expansion(name, packed.count, total)
                yield chunk
    except (EOFError, OSError, zlib.error, getattr(module, "LZMAError", OSError)) as error:
        problem = f"is a damaged {kind} file ({error}). Copy it again."
        raise InputError(name, None, problem) from None


class _Counted:
    """Counts the bytes that are read from a stream, since a pipe can't tell."""

    def __init__(self, stream: BinaryIO) -> None:
        self._stream, self.count = stream, 0

    def read(self, size: int = -1) -> bytes:
        chunk = self._stream.read(size)
        self.count += len(chunk)
        return chunk


def check_expansion(name: str, stored: int, unpacked: int) -> None:
    """Refuse a small file that would fill the memory or the disk. Sizes are in bytes."""
    if unpacked > FREELY_UNPACKED_BYTES and unpacked > MOST_EXPANSION * stored:
        raise InputError(
            name,
            None,
            f"unpacks to over {MOST_EXPANSION} times its size, which is the limit. If it is "
            "sound, give it as plain text.",
        )


def first_bytes(stream: BinaryIO, name: str) -> bytes:
    """The start of a file, unpacked. The stream is rewound."""
    stream.seek(0)
    start = b""
    for chunk in unpacked_chunks(stream, name, _START_BYTES):
        if len(start := start + chunk) >= _START_BYTES:
            break
    stream.seek(0)
    return start


def stated_encoding(stream: BinaryIO, name: str, pattern: bytes, default: str) -> str:
    """For formats that name their encoding near their start, where `pattern` finds it."""
    return encoding_in(first_bytes(stream, name), pattern, default)


def encoding_in(start: bytes, pattern: bytes, default: str) -> str:
    """The legacy encoding that `start` states, or else `default`.

    An editor changes a file's encoding and leaves the statement. So a claim of Unicode decides
    nothing: the bytes tell UTF-8 from UTF-16, and `encoding=` can still name another.
    """
    stated = re.search(pattern, start)
    try:
        codec = codecs.lookup(stated[1].decode()).name if stated else "ascii"
        is_legacy = _ASCII_SAMPLE.encode().decode(codec, "replace") == _ASCII_SAMPLE
    except (LookupError, ValueError):  # as in a template: charset=CHARSET
        return default
    return codec if is_legacy and not codec.startswith(("utf", "ascii")) else default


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
