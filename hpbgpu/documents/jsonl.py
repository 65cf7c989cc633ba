"""JSON: one object a line, or objects spread over lines, or an array of them."""

from __future__ import annotations

import json
import re
from collections.abc import Iterator
from typing import BinaryIO

from hpbgpu.core.errors import InputError
from hpbgpu.documents.base import Request, Unit, unit_too_large
from hpbgpu.documents.records import Records, record_units, too_deep
from hpbgpu.text.limits import MOST_UNIT_CHARACTERS
from hpbgpu.text.lines import stream_text

_BETWEEN = re.compile(r"[^\s,\[\]\ufeff\x1a\x1e]")  # finds the end of what stands between objects
_EXAMPLE = 'Give one object a line, as in {"de": "Ja.", "en": "Yes."}.'


def units(stream: BinaryIO, request: Request) -> Iterator[Unit]:
    return record_units(lambda: _records(stream, request), request)


def _records(stream: BinaryIO, request: Request) -> Records:
    stream.seek(0)
    name, texts = request.name, stream_text(stream, request.name, request.encoding)
    # Numbers stay as they are spelt, and a tab may stand in a string.
    decoder = json.JSONDecoder(parse_int=str, parse_float=str, strict=False)
    held, at, line, has_more = "", 0, 1, True
    while has_more or at < len(held):
        if has_more and len(held) - at <= MOST_UNIT_CHARACTERS:  # so that a whole record is held
            text = next(texts, None)
            held, at, has_more = held[at:] + (text or ""), 0, text is not None
            continue
        start = found.start() if (found := _BETWEEN.search(held, at)) else len(held)
        line += held.count("\n", at, start)
        at = start
        if not found or (has_more and len(held) - at <= MOST_UNIT_CHARACTERS):
            continue
        if held[at] != "{":
            raise InputError(name, line, f"is not a JSON object. {_EXAMPLE}")
        try:
            record, end = decoder.raw_decode(held, at)
        except RecursionError:
            raise too_deep(name, line) from None
        except json.JSONDecodeError as error:
            is_open = error.msg.startswith("Unterminated") or error.pos > len(held) - 10
            if has_more and is_open:
                raise unit_too_large(name, line) from None
            problem = f"the object that starts here is not valid JSON ({error.msg}). {_EXAMPLE}"
            raise InputError(name, line, problem) from None
        if end - at > MOST_UNIT_CHARACTERS:
            raise unit_too_large(name, line)
        yield line, record
        line += held.count("\n", at, end)
        at = end
