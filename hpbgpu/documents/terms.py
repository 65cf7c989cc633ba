"""A glossary's file: anything that holds a corpus, or a plain list with a term on each line."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path

from hpbgpu.documents.base import Request, Unit
from hpbgpu.documents.delimited import NoColumns
from hpbgpu.documents.table import ending_of, read_units
from hpbgpu.text.lines import read_lines

_CATALOGS = ".po", ".mo", ".tmx", ".xlf", ".xliff"


def read_terms(path: Path, request: Request) -> Iterator[Unit]:
    """A term with no translation stands for itself, but in a catalog it is only unfinished."""
    try:
        units = read_units(path, request)
        yield from (unit for unit in units if unit.targets or ending_of(path) not in _CATALOGS)
    except NoColumns:  # most lines have no translation
        separator = "," if ending_of(path) == ".csv" else "\t"
        for number, line in enumerate(read_lines(path, request.encoding), 1):
            source, _, target = line.replace("|||", separator).partition(separator)
            yield Unit(number, source, (target,))
