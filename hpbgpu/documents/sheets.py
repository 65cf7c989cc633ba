"""Which sheets of a workbook hold the corpus."""

from __future__ import annotations

from collections.abc import Callable, Iterator

from hpbgpu.core.errors import InputError, shown
from hpbgpu.core.progress import log
from hpbgpu.documents.base import Request, Unit
from hpbgpu.documents.columns import Row, Table
from hpbgpu.documents.terms import table_of

Sheets = Iterator[tuple[str, Iterator[Row]]]  # each with its title

MOST_ROWS = 1 << 20  # as in Excel


def workbook_units(sheets: Callable[[], Sheets], request: Request) -> Iterator[Unit]:
    """Every sheet whose header names the sides. If none does, the first with two columns."""
    read, unnamed, faults = list[str](), list[str](), dict[str, InputError]()

    def units(title: str, table: Table) -> Iterator[Unit]:
        read.append(title)
        return (unit._replace(sheet=title) for unit in table.units())

    def about(title: str) -> Request:
        return request._replace(name=f"{request.name}, sheet {shown(title)}")

    for title, rows in sheets():
        table = table_of(rows, about(title))
        if table.is_empty:
            continue
        try:
            is_named = table.layout.is_named
        except InputError as fault:
            faults[title] = fault
            continue
        if is_named:
            yield from units(title, table)
        else:
            unnamed.append(title)
    if unnamed and not read:
        for title, rows in sheets():
            if title == unnamed[0]:
                yield from units(title, table_of(rows, about(title)))
                break
    if faults and not read:
        raise next(iter(faults.values()))
    if left := [shown(title) for title in (*unnamed, *faults) if title not in read]:
        log.warning(
            "%s: left out the sheets %s. To read one, give it a header that names %s and %s.",
            *(request.name, ", ".join(left[:8]), *request.languages),
        )


def too_many_rows(name: str) -> InputError:
    return InputError(name, None, f"has a sheet of over {MOST_ROWS:,} rows. Save it as CSV UTF-8.")
