"""Packed files that are read out of order: workbooks, and binary formats inside gzip."""

from __future__ import annotations

import lzma
import tempfile
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import BinaryIO, cast

from hpbgpu.core.errors import InputError
from hpbgpu.text.limits import MOST_UNPACKED_BYTES
from hpbgpu.text.lines import check_expansion, compression_of, unpacked_chunks

# What zipfile raises for a damaged, encrypted or unknown kind of member.
_DAMAGE = (zipfile.BadZipFile, zlib.error, lzma.LZMAError, EOFError, OSError, RuntimeError)


def check_unpacked(name: str, stored: int, size: int) -> None:
    check_expansion(name, stored, size)
    if size > MOST_UNPACKED_BYTES:
        limit = f"unpacks to over the limit of {MOST_UNPACKED_BYTES >> 30} GB"
        raise InputError(name, None, f"{limit}. Split it, or save it as text with tabs.")


@contextmanager
def unpacked(stream: BinaryIO, name: str) -> Iterator[BinaryIO]:
    """`stream`, or a temporary copy of it if it is compressed."""
    start, stored = stream.read(10), stream.seek(0, 2)
    stream.seek(0)
    if not compression_of(start):
        yield stream
        return
    with tempfile.TemporaryFile() as copy:
        for chunk in unpacked_chunks(stream, name):
            check_unpacked(name, stored, copy.tell() + len(chunk))
            copy.write(chunk)
        copy.seek(0)
        yield cast(BinaryIO, copy)


@contextmanager
def open_workbook(stream: BinaryIO, name: str) -> Iterator[zipfile.ZipFile]:
    """zipfile never gives more of a member than its stated size, so those sizes can be trusted."""
    with unpacked(stream, name) as plain:
        try:
            with zipfile.ZipFile(plain) as archive:
                size = sum(member.file_size for member in archive.infolist())
                check_unpacked(name, plain.seek(0, 2), size)
                yield archive
        except (*_DAMAGE, ValueError, KeyError) as error:
            raise damaged_workbook(name, error) from None


def damaged_workbook(name: str, error: Exception) -> InputError:
    found = " ".join(str(error).split())[:120]
    return InputError(name, None, f"is not a whole workbook ({found}). Copy or save it again.")
