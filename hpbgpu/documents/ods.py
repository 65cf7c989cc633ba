"""OpenDocument spreadsheets, as LibreOffice saves them."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import groupby
from typing import BinaryIO, cast
from xml.etree.ElementTree import Element
from zipfile import ZipFile

from hpbgpu.core.errors import InputError
from hpbgpu.documents.archives import open_workbook
from hpbgpu.documents.base import Request, Unit
from hpbgpu.documents.columns import Row
from hpbgpu.documents.safe_xml import Found, read_elements
from hpbgpu.documents.sheets import MOST_ROWS, Sheets, too_many_rows, workbook_units
from hpbgpu.text.limits import MOST_COLUMNS

_SPACES = {"s": " ", "tab": "\t", "line-break": "\n"}


def units(stream: BinaryIO, request: Request) -> Iterator[Unit]:
    with open_workbook(stream, request.name) as archive:
        manifest = "META-INF/manifest.xml"
        if manifest in archive.namelist():
            with archive.open(manifest) as part:
                if b"encryption-data" in part.read(1 << 16):
                    raise InputError(request.name, None, "has a password. Save it without one.")
        yield from workbook_units(lambda: _sheets(archive, request.name), request)


def _sheets(archive: ZipFile, name: str) -> Sheets:
    def title(row: Found) -> str:
        return next((each.get("name", "") for each in row.ancestors if each.tag == "table"), "")

    with archive.open("content.xml") as part:
        place = f"{name}, part content.xml"
        found = read_elements(cast(BinaryIO, part), place, "utf-8", ("table-row",))
        for sheet, rows in groupby(found, title):
            yield sheet, _rows(rows, name)


def _rows(found: Iterator[Found], name: str) -> Iterator[Row]:
    """Equal neighbours are saved once with a count, and so is all the empty rest of a sheet."""
    line = 1
    for _, row, _ in found:
        cells: list[str] = []
        for cell in row:
            room = MOST_COLUMNS - len(cells)
            text = "\n".join(map(_text, cell.findall("p")))
            cells += [text] * min(_count(cell, "number-columns-repeated"), room)
        while cells and not cells[-1]:
            cells.pop()
        count = _count(row, "number-rows-repeated")
        if cells:
            if line + count > MOST_ROWS + 1:
                raise too_many_rows(name)
            yield from (Row(number, cells) for number in range(line, line + count))
        line += count


def _count(element: Element, attribute: str) -> int:
    digits = element.get(attribute, "1")
    return int(digits[:12]) if digits.isdecimal() else 1


def _text(element: Element) -> str:
    inner = ((_SPACES.get(child.tag) or _text(child)) + (child.tail or "") for child in element)
    return (element.text or "") + "".join(inner)
