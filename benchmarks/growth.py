"""Whether ten times the input takes about ten times the time, for readers and the text layer.

python -m benchmarks.growth
"""

from __future__ import annotations

import gc
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

from hpbgpu.documents.base import Request
from hpbgpu.documents.table import read_units
from hpbgpu.text.processing import TextProcessor
from hpbgpu.text.processors import learn_processor

_SMALL = 3000
_TMX = "<tmx><body>", "</body></tmx>"
_UNIT = '<tu><tuv xml:lang="en"><seg>b</seg></tuv><tuv xml:lang="de"><seg>', "</seg></tuv></tu>"
# Each file's start, what it repeats, and its end.
FILES = {
    "units.tmx": (_TMX[0], "a".join(_UNIT), _TMX[1]),
    "codes.tmx": (_TMX[0] + _UNIT[0], "a<ph/>", _UNIT[1] + _TMX[1]),
    "units.xlf": (
        "<xliff><file><body>",
        "<trans-unit><source>a</source><target>b</target></trans-unit>",
        "</body></file></xliff>",
    ),
    "entries.po": ("", 'msgid "a"\nmsgstr "b"\n\n', ""),
    "records.jsonl": ("", '{"de": "a", "en": "b"}\n', ""),
    "rows.csv": ("de,en\n", "a,b\n", ""),
    "quotes.csv": ("de,en\n", '"a,b\n', ""),
}
LINES = "a.", "a/", "<a b ", "<b>", "{", "%s", "a_", "-", "a@", "\\", '("'  # each is repeated


def read_file(path: Path, repeats: int) -> None:
    start, repeated, end = FILES[path.name]
    path.write_text(start + repeated * repeats + end, "utf-8")
    sum(1 for _ in read_units(path, Request(path.name, ("de", "en"))))


def read_and_write(text: TextProcessor, repeated: str, repeats: int) -> None:
    line = text.read(repeated * repeats)
    text.write(line.tokens, line, [(place, place) for place in range(len(line.tokens))])


def report(name: str, work: Callable[[int], None]) -> None:
    seconds = []
    for repeats in (10, _SMALL, 10 * _SMALL):  # the first run also imports
        start = time.process_time()
        work(repeats)
        seconds.append(time.process_time() - start)
    print(f"{name:16}{seconds[2]:6.2f} s, {seconds[2] / seconds[1]:.0f} times as long")


def main() -> None:
    gc.disable()  # one collection can take longer than the work
    with tempfile.TemporaryDirectory() as scratch:
        for name in FILES:
            report(name, partial(read_file, Path(scratch, name)))
    text = learn_processor("raw", (["a"], ["a"]), ("de", "en"))
    for repeated in LINES:
        report(repr(repeated), partial(read_and_write, text, repeated))


if __name__ == "__main__":
    main()
