"""A command's input and output: files, or the standard streams."""

from __future__ import annotations

import io
import sys
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import TextIO

from hpbgpu.core.errors import HpbgpuError, InputError
from hpbgpu.core.folders import replacing
from hpbgpu.core.progress import log
from hpbgpu.text.lines import Skip, open_input, split_block, stream_blocks

# Input is taken this much at a time, or as much as has arrived, so memory does not grow with it.
_WINDOW_BYTES = 1 << 17
# This many bad lines, if they are most lines so far, mean that the file is not what it seems.
_HOPELESS_LINES = 50


class BadLines:
    """Reports the lines that a job can't do, so that it can go on with the others."""

    def __init__(self, name: str) -> None:
        self.name, self._errors = name, list[InputError]()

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
            listed = ", ".join(str(error.line) for error in self._errors[:5])
            raise HpbgpuError(
                f"{self.name}: the output is empty for line {listed}"
                + (f" and {self.count - 5} more" if self.count > 5 else "")
                + ", for the reasons above. All other lines are translated."
            )


def input_name(name: str | None) -> str:
    return "standard input" if name in (None, "-") else str(name)


@contextmanager
def input_windows(
    name: str | None, encoding: str, skip: Skip | None = None
) -> Iterator[Iterator[list[str]]]:
    """The input's lines, some at a time."""
    standard = name in (None, "-")
    if standard and sys.stdin is None:
        raise HpbgpuError("Standard input is closed. Name a file, as in input=test.de.")
    if standard and sys.stdin.isatty():
        log.info("Type a sentence a line; Ctrl-D ends.")
    opened = nullcontext(sys.stdin.buffer) if standard else open_input(Path(str(name)).expanduser())
    with opened as stream:
        blocks = stream_blocks(stream, input_name(name), encoding, _WINDOW_BYTES, skip)
        yield map(split_block, blocks)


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
