"""LibreTranslate's requests and answers, and reading a request however it was sent."""

from __future__ import annotations

import asyncio
import json
import re
from typing import Annotated, Any, Literal, TypeVar
from urllib.parse import parse_qsl

from pydantic import BaseModel, Field, ValidationError, field_validator
from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect, Request

MOST_ALTERNATIVES = 20
_BODY_SECONDS, _MOST_FIELDS = 30, 10_000
_BYTES_A_CHARACTER, _OTHER_BYTES = 12, 65_536  # four bytes, each written as %XX

Text = Annotated[str, Field(pattern=r"^[^\x00]*$")]
Filled = Annotated[str, Field(min_length=1, pattern=r"^[^\x00]*$")]
_DIGITS = f"^({'|'.join(map(str, range(MOST_ALTERNATIVES + 1)))})?$"
_Count = Annotated[int, Field(ge=0, le=MOST_ALTERNATIVES)]
_Digits = Annotated[str, Field(pattern=_DIGITS)]
_NotBlank = Annotated[str, Field(pattern=r"^[^\x00]*[^\x00\s\x1c-\x1f\x85\ufeff][^\x00]*$")]
Kind = TypeVar("Kind", bound="Query")


class Query(BaseModel):
    q: Filled | Annotated[list[Text], Field(min_length=1)]
    api_key: str | None = None

    @property
    def texts(self) -> list[str]:
        return self.q if isinstance(self.q, list) else [self.q]


class PairQuery(Query):
    source: Annotated[str, Field(max_length=80)]
    target: Annotated[str, Field(max_length=80)]


class TranslateQuery(PairQuery):
    format: Literal["text", "html", ""] | None = "text"
    alternatives: _Count | None = 0

    @field_validator("alternatives", mode="before", json_schema_input_type=_Count | _Digits | None)
    @classmethod
    def _number(cls, given: object) -> object:
        """A form's fields are text, and may be blank."""
        if isinstance(given, bool) or (isinstance(given, str) and not re.fullmatch(_DIGITS, given)):
            raise ValueError(f"give a number from 0 to {MOST_ALTERNATIVES}")
        return 0 if given == "" else given


class SuggestQuery(PairQuery):
    q: _NotBlank
    s: _NotBlank

    @property
    def texts(self) -> list[str]:
        return [self.q, self.s]


class Detection(BaseModel):
    language: str
    confidence: float


class Translation(BaseModel):
    translatedText: str | list[str]
    detectedLanguage: Detection | list[Detection] | None = None
    alternatives: list[str] | list[list[str]] | None = None


class Language(BaseModel):
    code: str
    name: str
    targets: list[str]


class LinkedLine(BaseModel):
    """Ours, for the page: `target[j]` translates `source[i]` for each `(i, j)` of `links`."""

    q: str
    translatedText: str
    source: list[str]
    target: list[str]
    links: list[tuple[int, int]]


class Error(BaseModel):
    error: str


def invalid(problem: str) -> HTTPException:
    return HTTPException(400, f"Invalid request: {problem}")


async def read_fields(request: Request, most_characters: int) -> dict[str, Any]:
    """From the query string, and then from JSON or a form."""
    body = await _body(request, _BYTES_A_CHARACTER * most_characters + _OTHER_BYTES)
    kind = request.headers.get("content-type", "").partition(";")[0].strip().lower()
    try:
        fields = _form(request.scope["query_string"])
        if kind == "multipart/form-data":
            return fields | await _multipart(request, body)
        if not kind.endswith("json") or not body:
            return fields | _form(body)
        if isinstance(values := json.loads(body), dict):
            return fields | values
    except (ValueError, RecursionError):
        pass
    raise invalid("send a JSON object or a form, in UTF-8")


def parsed(kind: type[Kind], fields: dict[str, Any]) -> Kind:
    """An error names the field, and never repeats the user's text."""
    try:
        return kind.model_validate(fields)
    except ValidationError as error:
        name = str(error.errors()[0]["loc"][0])
        if fields.get(name) in (None, "", []):
            raise invalid(f"missing {name} parameter") from None
        raise invalid(f"{name}: {error.errors()[0]['msg']}") from None


async def _body(request: Request, most_bytes: int) -> bytes:
    body = bytearray()
    try:
        async with asyncio.timeout(_BODY_SECONDS):
            async for chunk in request.stream():
                # The rest is read and dropped, or a client that is still sending sees no answer.
                body += chunk[: most_bytes + 1 - len(body)]
    except (TimeoutError, ClientDisconnect):
        raise invalid(f"the body did not arrive within {_BODY_SECONDS} seconds") from None
    if len(body) > most_bytes:
        raise invalid(f"the body exceeds the limit of {most_bytes} bytes")
    return bytes(body)


def _form(text: bytes) -> dict[str, Any]:
    return _gathered(parse_qsl(text.decode(), True, errors="strict", max_num_fields=_MOST_FIELDS))


async def _multipart(request: Request, body: bytes) -> dict[str, Any]:
    async def receive() -> dict[str, Any]:
        return {"type": "http.request", "body": body}

    async with Request(request.scope, receive).form(max_files=0, max_part_size=len(body)) as form:
        return _gathered([(name, str(value)) for name, value in form.multi_items()])


def _gathered(pairs: list[tuple[str, str]]) -> dict[str, Any]:
    """In a form, a list of texts is `q` several times."""
    texts = [value for name, value in pairs if name == "q"]
    return dict(pairs) | ({"q": texts} if len(texts) > 1 else {})
