"""Nested records, as JSON and Parquet have them, laid out as a table."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from itertools import chain
from typing import Any

from hpbgpu.core.errors import InputError
from hpbgpu.documents.base import Request, Unit, unit_too_large
from hpbgpu.documents.columns import Row
from hpbgpu.documents.terms import table_of
from hpbgpu.text.limits import MOST_COLUMNS, MOST_DOCUMENT_NESTING, MOST_UNIT_CHARACTERS

Records = Iterator[tuple[int, dict[str, Any]]]  # each with its line or row


def record_units(records: Callable[[], Records], request: Request) -> Iterator[Unit]:
    """The records are read twice, since any of them may bring new fields."""

    def flat() -> Iterator[tuple[int, dict[str, str]]]:
        for line, record in records():
            fields = dict(_fields(record, "", 1, request.name, line))
            if sum(map(len, fields.values())) > MOST_UNIT_CHARACTERS:
                raise unit_too_large(request.name, line)
            yield line, fields

    names: dict[str, str] = {}
    for line, fields in flat():
        names |= fields
        if len(names) > MOST_COLUMNS:
            problem = f"has over {MOST_COLUMNS:,} different fields. Give one record for each pair."
            raise InputError(request.name, line, problem)
    rows = (Row(line, [fields.get(name, "") for name in names]) for line, fields in flat())
    if names:
        yield from table_of(chain([Row(0, list(names))], rows), request, has_header=True).units()


def too_deep(name: str, line: int) -> InputError:
    problem = f"nests values over {MOST_DOCUMENT_NESTING} deep. Give one flat record for each pair."
    return InputError(name, line, problem)


def _fields(
    record: dict[str, Any], prefix: str, depth: int, name: str, line: int
) -> Iterator[tuple[str, str]]:
    """`{"translation": {"de": …}}` has the field `translation.de`."""
    if depth > MOST_DOCUMENT_NESTING:
        raise too_deep(name, line)
    languages, texts = record.get("language"), record.get("translation")
    if isinstance(languages, list) and isinstance(texts, list):
        # Hugging Face's layout for records whose languages vary. The first of each counts.
        record = dict(reversed(list(zip(map(str, languages), texts, strict=False))))
    for key, value in record.items():
        if isinstance(value, list) and len(value) == 1:
            value = value[0]
        if isinstance(value, dict):
            yield from _fields(value, f"{prefix}{key[:100]}.", depth + 1, name, line)
        elif isinstance(value, str | int | float):
            yield prefix + key, "" if value != value else str(value)  # NaN is pandas's blank
