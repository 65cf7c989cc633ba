"""Excel's workbooks. A formula counts as the value that was saved with it."""

from __future__ import annotations

import datetime
import io
import warnings
import zipfile
from collections.abc import Callable, Iterator
from functools import partial
from itertools import islice
from typing import IO, Any, BinaryIO, TypeVar, cast

from openpyxl.cell.cell import ERROR_CODES
from openpyxl.reader.excel import ExcelReader
from openpyxl.utils.escape import unescape

from hpbgpu.core.errors import HpbgpuError, InputError
from hpbgpu.documents.archives import damaged_workbook, open_workbook
from hpbgpu.documents.base import Request, Unit
from hpbgpu.documents.columns import Row
from hpbgpu.documents.safe_xml import read_elements
from hpbgpu.documents.sheets import MOST_ROWS, too_many_rows, workbook_units
from hpbgpu.text.limits import MOST_COLUMNS

Result = TypeVar("Result")


def units(stream: BinaryIO, request: Request) -> Iterator[Unit]:
    name = request.name
    with open_workbook(stream, name) as archive:
        if "[Content_Types].xml" not in archive.namelist():
            problem = "is an archive. Unpack it, and name the corpus or the folder in it."
            raise InputError(name, None, problem)
        if "xl/workbook.bin" in archive.namelist():
            raise InputError(name, None, "is a binary workbook. Save it as .xlsx or CSV UTF-8.")
        reader = ExcelReader(archive.fp, read_only=True, data_only=True, keep_links=False)
        reader.archive = _CheckedArchive(archive, name)
        _guarded(reader.read, name)
        sheets = [sheet for sheet in reader.wb.worksheets if sheet.sheet_state == "visible"]
        yield from workbook_units(
            lambda: ((sheet.title, _rows(sheet, name)) for sheet in sheets), request
        )


class _CheckedArchive(zipfile.ZipFile):
    """Holds each part to our limits on XML before openpyxl, which has none, parses it."""

    def __init__(self, archive: zipfile.ZipFile, name: str) -> None:
        super().__init__(cast(BinaryIO, archive.fp))
        self._name, self._checked = name, set[str]()

    def open(self, name: Any, *arguments: Any, **options: Any) -> IO[bytes]:
        if name == "xl/sharedStrings.xml" and name not in self.NameToInfo:
            return io.BytesIO(b"<sst/>")  # some programs list it although they write none
        if name not in self._checked:
            self._checked.add(name)
            with super().open(name) as part:
                place = f"{self._name}, part {name}"
                for _ in read_elements(cast(BinaryIO, part), place, "utf-8", ("row", "si")):
                    pass
        return super().open(name, *arguments, **options)


def _guarded(call: Callable[[], Result], name: str) -> Result:
    """openpyxl warns of each feature that it ignores, and fails on damage in every way."""
    try:
        with warnings.catch_warnings(action="ignore"):
            return call()
    except (HpbgpuError, MemoryError):
        raise
    except Exception as error:
        raise damaged_workbook(name, error) from None


def _rows(sheet: Any, name: str) -> Iterator[Row]:
    sheet.reset_dimensions()  # some programs state too few rows
    rows = enumerate(sheet.iter_rows(values_only=True), 1)
    while batch := _guarded(partial(_some, rows), name):
        if batch[-1].line > MOST_ROWS:
            raise too_many_rows(name)
        yield from batch


def _some(rows: Iterator[tuple[int, tuple[Any, ...]]]) -> list[Row]:
    some = islice(rows, 200)
    return [Row(number, list(map(_text, values[:MOST_COLUMNS]))) for number, values in some]


def _text(value: Any) -> str:
    if isinstance(value, str):
        return "" if value in ERROR_CODES else unescape(value)  # a CR is saved as _x000D_
    if isinstance(value, float):
        return f"{value:.15g}"
    if isinstance(value, datetime.datetime):
        return str(value).removesuffix(" 00:00:00")
    return "" if value is None else str(value)
