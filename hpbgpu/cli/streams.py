"""A command's input and output: files, or the standard streams."""

from __future__ import annotations

import io
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TextIO

from hpbgpu.core.folders import replacing
from hpbgpu.text.lines import open_input, split_block, stream_blocks

# Input is taken this much at a time, or as much as has arrived, so memory does not grow with it.
_WINDOW_BYTES = 1 << 17


@contextmanager
def input_windows(name: str | None, encoding: str) -> Iterator[Iterator[list[str]]]:
    """The input's lines, some at a time."""
    if name in (None, "-"):
        yield map(
            split_block, stream_blocks(sys.stdin.buffer, "standard input", encoding, _WINDOW_BYTES)
        )
    else:
        with open_input(Path(str(name)).expanduser()) as stream:
            yield map(split_block, stream_blocks(stream, str(name), encoding, _WINDOW_BYTES))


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
