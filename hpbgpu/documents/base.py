"""What a format is: a module whose `units` turns a stream into `Unit`s."""

from __future__ import annotations

from collections.abc import Iterator
from typing import BinaryIO, NamedTuple, Protocol

from hpbgpu.core.errors import InputError
from hpbgpu.text.limits import MOST_UNIT_CHARACTERS


class Unit(NamedTuple):
    """A segment and its translations, as plain text that may still hold line breaks."""

    line: int  # or the row, or the entry's number in a binary file; from 1
    source: str
    targets: tuple[str, ...]  # none if the file has no finished translation
    sheet: str = ""  # of a workbook that has several


class Request(NamedTuple):
    """What to take from a file."""

    name: str  # the file's, for messages
    languages: tuple[str, str]  # the source and the target, by any name or code
    encoding: str = "utf-8"  # of a file that does not state its own
    columns: str | None = None  # the setting `data.columns`
    keeps_tags: bool = True  # whether the model that is to translate it can place tags
    is_glossary: bool = False
    by_line: bool = False  # whether a catalog's message also gives a unit for each of its lines


class Format(Protocol):
    def units(self, stream: BinaryIO, request: Request) -> Iterator[Unit]:
        """`stream` is the file as stored, perhaps compressed. It can be rewound."""


class OtherLanguages(InputError):
    """The file is sound but lacks the languages. In a folder, it is passed over."""


def unit_too_large(name: str, line: int) -> InputError:
    return InputError(
        name,
        line,
        f"the unit that starts here is over the limit of {MOST_UNIT_CHARACTERS:,} characters. "
        "Check that it is closed, or break it into paragraphs.",
    )
