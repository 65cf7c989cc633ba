"""Bytes become the same lines, however a file was saved."""

import bz2
import gzip
import io
import lzma
import random
import unicodedata

import pytest

from hpbgpu.core.errors import HpbgpuError, InputError
from hpbgpu.text import lines as reader
from hpbgpu.text.lines import split_block, stream_blocks

WORDS = ["a", "über", "日本語", "हिन्दी", "😀", "|||", "x\u2028y", "x\x85y", "x\fy", "x\vy", "é"]
SAVED = {
    "plain": lambda text: text.encode(),
    "mark": lambda text: text.encode("utf-8-sig"),
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "cr cr lf": lambda text: text.replace("\n", "\r\r\n").encode(),
    "cr": lambda text: text.replace("\n", "\r").encode(),
    "no final newline": lambda text: text[:-1].encode(),
    "ctrl-z": lambda text: text.encode() + b"\x1a",
    "decomposed": lambda text: unicodedata.normalize("NFD", text).encode(),
    "utf-16": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "utf-16-be": lambda text: ("\ufeff" + text).encode("utf-16-be"),
    "utf-32": lambda text: text.encode("utf-32"),
    "gzip": lambda text: gzip.compress(text.encode()),
    "bz2": lambda text: bz2.compress(text.encode()),
    "xz": lambda text: lzma.compress(text.encode()),
}


def read(content, encoding="utf-8", chunk=1 << 16, skip=None):
    blocks = stream_blocks(io.BytesIO(content), "file", encoding, chunk, skip)
    return [line for block in blocks for line in split_block(block)]


def some_lines(chance):
    lines = [" ".join(chance.choices(WORDS, k=chance.randrange(5))) for _ in range(12)]
    return [*lines, "end"]


@pytest.mark.parametrize("way", SAVED)
def test_any_way_of_saving_gives_the_same_lines(way):
    chance = random.Random(way)
    for _ in range(20):
        lines = some_lines(chance)
        assert read(SAVED[way]("\n".join(lines) + "\n"), chunk=chance.randint(1, 40)) == lines


@pytest.mark.parametrize("way", SAVED)
def test_damaged_bytes_give_lines_or_our_error(way):
    chance, refused = random.Random(way), 0
    for _ in range(60):
        content = bytearray(SAVED[way]("\n".join(some_lines(chance)) + "\n"))
        for _ in range(chance.randint(1, 3)):
            place = chance.randrange(len(content))
            content[place : place + chance.randrange(3)] = chance.randbytes(chance.randrange(3))
        try:
            assert b"\0" not in "".join(read(content, chunk=chance.randint(1, 99))).encode()
        except InputError:
            refused += 1
    assert refused


@pytest.mark.parametrize("encoding", ["utf-16-le", "utf-16-be"])
def test_utf16_with_no_mark(encoding):
    assert read("ein mann\nläuft\n".encode(encoding)) == ["ein mann", "läuft"]


def test_a_lone_cr_does_not_end_a_line():
    assert read(b"a\rb\nc\n") == ["a\rb", "c"]


def test_a_mark_inside_a_file_is_dropped_unless_it_may_be_a_word():
    content = "\ufeffa\n\ufeff b\n".encode()
    assert read(content) == ["a", " b"]
    assert list(stream_blocks(io.BytesIO(content), "file", keep_marks=True)) == ["a\n\ufeff b\n"]


def test_an_empty_file_has_no_lines():
    assert read(b"") == read(b"\xef\xbb\xbf") == []


@pytest.mark.parametrize(
    ("encoding", "word"), [("latin-1", "süß"), ("gbk", "我们走吧"), ("shift_jis", "日本語")]
)
def test_a_legacy_encoding_is_named_and_then_read(encoding, word):
    content = f"a\nb\n{word}\n".encode(encoding)
    with pytest.raises(InputError, match=r"file, line 3: .*encoding="):
        read(content, chunk=3)
    assert read(content, encoding) == ["a", "b", word]


def test_utf8_beside_a_legacy_file_is_not_garbled(caplog):
    assert read("“süß” – ja\n".encode(), "cp1252") == ["“süß” – ja"]
    assert "valid UTF-8" in caplog.text


def test_what_is_not_text_is_named():
    with pytest.raises(InputError, match="workbook"):
        read(b"PK\x03\x04" + bytes(30))
    with pytest.raises(HpbgpuError, match="encoding=klingon is not known"):
        read(b"a\n", "klingon")


@pytest.mark.parametrize("chunk", [1, 7, 1000])
def test_bad_lines_can_be_skipped(chunk, monkeypatch):
    monkeypatch.setattr(reader, "MOST_LINE_CHARACTERS", 20)
    content = b"a\n" + b"x" * 21 + b"\n\xff\n" + b"y" * 20 + b"\r\nn\0l\n" + b"z" * 90 + b"\nb"
    errors = []
    assert read(content, chunk=chunk, skip=errors.append) == ["a", "", "", "y" * 20, "", "", "b"]
    assert [error.line for error in errors] == [2, 3, 5, 6]


def test_a_large_file_with_cr_line_ends_is_not_one_long_line(monkeypatch):
    monkeypatch.setattr(reader, "MOST_LINE_CHARACTERS", 20)
    assert read(b"ab\r" * 100, chunk=8) == ["ab"] * 100


def test_an_endless_line_is_refused():
    class Endless(io.RawIOBase):
        def readable(self):
            return True

        def readinto(self, buffer):
            buffer[:] = b"a" * len(buffer)
            return len(buffer)

    with pytest.raises(InputError, match="line 1: is over the limit of 1,000,000 characters"):
        list(stream_blocks(Endless(), "file"))
