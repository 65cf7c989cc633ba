"""Parquet, as Hugging Face keeps its data sets. Messages count its rows from 1."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, BinaryIO

from hpbgpu.core.errors import InputError, installing
from hpbgpu.documents.archives import unpacked
from hpbgpu.documents.base import Request, Unit
from hpbgpu.documents.records import Records, record_units
from hpbgpu.text.lines import check_expansion

_BATCH_ROWS = 256
_TEXT_EXPANSION = 50  # text packs to no less; what does may be one huge value, often repeated


def units(stream: BinaryIO, request: Request) -> Iterator[Unit]:
    name = request.name
    try:
        import pyarrow
        import pyarrow.parquet
    except ImportError:
        problem = f"is Parquet, which needs pyarrow: {installing('parquet')}."
        raise InputError(name, None, problem) from None
    with unpacked(stream, name) as plain:
        try:
            stored, file = plain.seek(0, 2), pyarrow.parquet.ParquetFile(plain)
            groups = map(file.metadata.row_group, range(file.num_row_groups))
            size = sum(group.total_byte_size for group in groups)
            check_expansion(name, stored, max(size, file.metadata.num_rows))
            batch_rows = 1 if size > _TEXT_EXPANSION * stored else _BATCH_ROWS
            yield from record_units(lambda: _records(file, batch_rows), request)
        except (pyarrow.ArrowException, OSError, ValueError, OverflowError) as error:
            found = " ".join(str(error).split())[:120]
            problem = f"is not a whole Parquet file ({found}). Copy it again."
            raise InputError(name, None, problem) from None


def _records(file: Any, batch_rows: int) -> Records:
    columns = [path for field in file.schema_arrow for path in _plain_columns(field)]
    maps = [field.name for field in file.schema_arrow if str(field.type).startswith("map<")]
    row = 0
    for group in range(file.num_row_groups):
        for batch in file.iter_batches(batch_rows, [group], columns, use_threads=False):
            for record in batch.to_pylist():
                for name in record.keys() & maps:
                    record[name] = {str(key): value for key, value in record[name] or ()}
                row += 1
                yield row, record


def _plain_columns(field: Any) -> Iterator[str]:
    """Recordings, vectors and dates are left on the disk. Python can't even hold every date."""
    from pyarrow import types

    if types.is_struct(field.type):
        yield from (f"{field.name}.{path}" for part in field.type for path in _plain_columns(part))
    elif types.is_primitive(field.type):
        yield from [field.name] * (not types.is_temporal(field.type))
    elif "string" in str(field.type):
        yield field.name
