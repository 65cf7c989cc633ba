"""The units of a document, or of a folder of documents, as the lines of a corpus."""

from __future__ import annotations

import re
from array import array
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from hpbgpu.core.errors import InputError
from hpbgpu.core.progress import log
from hpbgpu.core.streaming.workspace import RaggedColumn, Workspace
from hpbgpu.corpus.parallel import Parallel, Place, listed
from hpbgpu.corpus.stored_lines import StoredLines, encoded_lines
from hpbgpu.documents.base import OtherLanguages, Request, Unit
from hpbgpu.documents.table import read_units
from hpbgpu.text.limits import LONG_LINE, MOST_LINE_CHARACTERS
from hpbgpu.text.lines import normalise, skip_long_lines

_BLOCK_CHARACTERS = 1 << 20
_BREAKS = re.compile(r"[\n\r\t\0]")
_SURROGATE = re.compile("[\ud800-\udfff]")


def collect(
    root: Path, paths: list[Path], request: Request, space: Workspace
) -> Parallel[StoredLines]:
    """The units that have a translation. `root` is the one file, or the folder of `paths`."""
    columns = RaggedColumn(space, np.uint8), RaggedColumn(space, np.uint8)
    held, size = list[tuple[str, str]](), 0
    lines, parts = array("q"), list[tuple[int, str]]()
    untranslated, examples = 0, list[Place]()

    def flush() -> None:
        for column, side in zip(columns, zip(*held, strict=True), strict=False):
            column.append(encoded_lines(normalise("\n".join(side) + "\n")))
        held.clear()

    for file, unit in _units(root, paths, request):
        part = ":".join(filter(None, (file, unit.sheet)))
        if not unit.targets:
            untranslated += 1
            examples += [Place(part, unit.line)] * (len(examples) <= 5)
            continue
        if not parts or parts[-1][1] != part:
            parts.append((len(lines), part))
        lines.append(unit.line)
        source, target = (
            _as_line(text, root, file, unit.line) for text in (unit.source, unit.targets[0])
        )
        held.append((source, target))
        if (size := size + len(source) + len(target) + 50) > _BLOCK_CHARACTERS:
            flush()
            size = 0
    flush()
    if not lines:
        found = f"none of its {untranslated} units has" if untranslated else "it has no unit with"
        problem = f"has no pairs: {found} finished text in both {' and '.join(request.languages)}."
        raise InputError(root, None, f"{problem} Give a translated file.")
    if untranslated:
        log.warning(
            "%s: left out %d of %d units that have no finished translation (line %s).",
            *(root, untranslated, untranslated + len(lines), listed(examples)),
        )
    sources, targets = (StoredLines.of(column.finish(), space) for column in columns)
    is_one_part = len(parts) == 1 and paths == [root]
    return Parallel(str(root), sources, [targets], lines, [] if is_one_part else parts)


def _units(root: Path, paths: list[Path], request: Request) -> Iterator[tuple[str, Unit]]:
    """Each with its file's name within the folder."""
    foreign = list[OtherLanguages]()
    for path in paths:
        file = "" if path == root else path.relative_to(root).as_posix()
        try:
            yield from ((file, unit) for unit in read_units(path, request._replace(name=str(path))))
        except OtherLanguages as error:
            foreign.append(error)
    if len(foreign) == len(paths):
        raise foreign[0]
    if foreign:
        log.info("%s: passed over %d files in other languages.", root, len(foreign))


def _as_line(text: str, root: Path, file: str, line: int) -> str:
    if len(text) > MOST_LINE_CHARACTERS:
        skip_long_lines(InputError(root / file, line, LONG_LINE))
        return ""
    if text.isprintable():
        return text.strip()
    if _SURROGATE.search(text):
        problem = "holds half of a surrogate pair, which is no character. Remove it."
        raise InputError(root / file, line, problem)
    return " ".join(filter(None, map(str.strip, _BREAKS.split(text))))
