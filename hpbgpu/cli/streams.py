"""A command's input and output: files, or the standard streams."""

from __future__ import annotations

import io
import sys
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, nullcontext
from pathlib import Path
from typing import BinaryIO, TextIO

from hpbgpu.core.errors import HpbgpuError, InputError
from hpbgpu.core.folders import replacing
from hpbgpu.core.progress import log
from hpbgpu.text.lines import Skip, open_input, split_block, stream_blocks
from hpbgpu.translation.inputs import Reader, Record, numbered

# Input is taken this much at a time, or as much as has arrived, so memory does not grow with it.
_WINDOW_BYTES = 1 << 17
# This many bad lines, if they are most lines so far, mean that the file is not what it seems.
_HOPELESS_LINES = 50


class BadLines:
    """Reports the lines that a job can't do, so that it can go on with the others."""

    def __init__(self, name: str, outcome: str = "translated") -> None:
        self.name, self._outcome, self._errors = name, outcome, list[InputError]()

    @property
    def count(self) -> int:
        return len(self._errors)

    def add(self, error: InputError) -> None:
        self._errors.append(error)
        if self.count >= _HOPELESS_LINES and 2 * self.count > (error.line or 0):
            raise self._errors[0]
        log.warning("%s", error)

    def refuse_if_all(self, lines: int) -> None:
        if self._errors and self.count >= lines:
            raise self._errors[0]

    def conclude(self) -> None:
        if self._errors:
            listed = ", ".join(map(str, sorted(error.line or 0 for error in self._errors)[:5]))
            raise HpbgpuError(
                f"{self.name}: the output is empty for line {listed}"
                + (f" and {self.count - 5} more" if self.count > 5 else "")
                + f", for the reasons above. All other lines are {self._outcome}."
            )


def input_name(name: str | None) -> str:
    return "standard input" if name in (None, "-") else str(name)


def input_bytes(name: str | None) -> AbstractContextManager[BinaryIO]:
    if name not in (None, "-"):
        return open_input(Path(str(name)).expanduser())
    if sys.stdin is None:
        raise HpbgpuError("Standard input is closed. Name a file, as in input=test.de.")
    if sys.stdin.isatty():
        log.info("Type a sentence a line; Ctrl-D ends.")
    return nullcontext(sys.stdin.buffer)


@contextmanager
def input_windows(
    name: str | None, encoding: str, skip: Skip | None = None
) -> Iterator[Iterator[list[str]]]:
    """The input's lines, some at a time."""
    with input_bytes(name) as stream:
        blocks = stream_blocks(stream, input_name(name), encoding, _WINDOW_BYTES, skip)
        yield map(split_block, blocks)


@contextmanager
def input_records(
    name: str | None, encoding: str, reader: Reader, bad: BadLines
) -> Iterator[Iterator[list[Record]]]:
    """The input's lines, or its CoNLL-U sentences, some at a time."""
    if reader.input_format != "conllu":
        with input_windows(name, encoding, bad.add) as windows:
            yield numbered(windows)
        return
    unreadable: dict[int, InputError] = {}

    def keep(error: InputError) -> None:
        unreadable[error.line or 0] = error

    with input_windows(name, encoding, keep) as windows:
        yield reader.sentences(windows, bad.name, bad.add, unreadable)


def check_outputs(files: Mapping[str, str | None]) -> None:
    """Refuse an output, by its setting's name, that is one of the files before it."""
    users: dict[Path, str] = {}
    for name, value in files.items():
        path = Path(value or "-").expanduser().resolve()
        if value not in (None, "-") and (path.is_file() or not path.exists()):
            if name.endswith("output") and path in users:
                raise HpbgpuError(f"{name}={value} would replace {users[path]}. Name another file.")
            users[path] = name


@contextmanager
def output_stream(name: str | None) -> Iterator[TextIO]:
    """UTF-8, whatever the locale. A file appears only once it is whole."""
    if name in (None, "-"):
        if isinstance(sys.stdout, io.TextIOWrapper):
            sys.stdout.reconfigure(encoding="utf-8", newline="\n")
        yield sys.stdout
    else:
        with replacing(Path(str(name)).expanduser()) as stream:
            yield stream
