"""The routes. Nothing that a request holds is logged, or used as a path."""

from __future__ import annotations

import asyncio
import base64
import copy
import hashlib
import traceback
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from importlib.resources import files
from typing import Any, TypeVar

from fastapi import Depends, FastAPI, Request
from fastapi.responses import HTMLResponse, JSONResponse
from starlette.exceptions import HTTPException

from hpbgpu import __version__
from hpbgpu.core.progress import log
from hpbgpu.server.guard import Guard
from hpbgpu.server.models import Models, lines_of
from hpbgpu.server.protocol import (
    Detection,
    Error,
    Kind,
    Language,
    LinkedLine,
    PairQuery,
    Query,
    SuggestQuery,
    TranslateQuery,
    Translation,
    invalid,
)
from hpbgpu.settings.server import ServerLimits, ServeSettings

Answer = TypeVar("Answer")
Route = TypeVar("Route", bound=Callable[..., Any])

_FORMS = "application/x-www-form-urlencoded", "multipart/form-data"


def make_app(models: Models, guard: Guard, settings: ServeSettings) -> FastAPI:
    async def check_host(request: Request) -> None:
        guard.check_host(request)

    app = FastAPI(
        title="hpbgpu",
        version=__version__,
        docs_url=None,  # those pages load scripts from elsewhere
        redoc_url=None,
        dependencies=[Depends(check_host)],
        responses={status: {"model": Error} for status in (400, 403, 429, 500)},
        exception_handlers={HTTPException: _error},
    )
    # Each admitted request has a thread, in which it waits for its batch.
    threads, page = ThreadPoolExecutor(settings.limits.queue), _page()

    async def answer(request: Request, kind: type[Kind], work: Callable[[Kind], Answer]) -> Answer:
        async with guard.admitted(request, kind) as query:
            return await asyncio.wrap_future(threads.submit(_privately, work, query))

    def post(path: str, kind: type[Query]) -> Callable[[Route], Route]:
        body = _request_body(kind, models, settings.limits)
        return app.post(path, openapi_extra=body, response_model_exclude_none=True)

    @post("/translate", TranslateQuery)
    async def translate(request: Request) -> Translation:
        return await answer(request, TranslateQuery, lambda query: _translate(models, query))

    @post("/detect", Query)
    async def detect(request: Request) -> list[Detection]:
        return await answer(request, Query, lambda query: models.detect(query.texts))

    @post("/links", PairQuery)
    async def links(request: Request) -> list[LinkedLine]:
        return await answer(request, PairQuery, lambda query: _links(models, query))

    @post("/suggest", SuggestQuery)
    async def suggest(request: Request) -> dict[str, bool]:
        guard.check_may_suggest(request)
        return await answer(request, SuggestQuery, lambda query: _suggest(models, query))

    @app.get("/languages")
    def languages() -> list[Language]:
        return models.languages()

    @app.get("/health")
    async def health() -> dict[str, str]:
        return {"status": "ok"}

    @app.get("/frontend/settings")
    async def frontend_settings() -> dict[str, Any]:
        return {
            "charLimit": settings.limits.characters,
            "keyRequired": bool(guard.key),
            "suggestions": settings.suggestions,
            "filesTranslation": False,
        }

    @app.get("/", include_in_schema=False)
    async def index() -> HTMLResponse:
        return HTMLResponse(*page)

    return app


def _translate(models: Models, query: TranslateQuery) -> Translation:
    served, detected = models.pick(query.source, query.target, query.texts)
    if query.format == "html":
        texts, others = served.html(query.texts), [list[str]() for _ in query.texts]
    else:
        texts, others = served.texts(query.texts, query.alternatives or 0)
    is_list = isinstance(query.q, list)
    return Translation(
        translatedText=texts if is_list else texts[0],
        detectedLanguage=[detected] * len(texts) if detected and is_list else detected,
        alternatives=(others if is_list else others[0]) if query.alternatives else None,
    )


def _links(models: Models, query: PairQuery) -> list[LinkedLine]:
    return models.pick(query.source, query.target, query.texts)[0].linked(query.texts)


def _suggest(models: Models, query: SuggestQuery) -> dict[str, bool]:
    """A text is translated line by line, so it is learnt line by line."""
    served, _ = models.pick(query.source, query.target, [query.q])
    sources, targets = map(lines_of, query.texts)
    if len(sources) == 1 and targets:
        targets = [" ".join(targets)]
    if not sources or len(sources) != len(targets):
        raise invalid("q and s must have the same number of lines, and not be blank")
    served.engine.adapter.learn(list(zip(sources, targets, strict=True)))
    return {"success": True}


def _privately(work: Callable[[Kind], Answer], query: Kind) -> Answer:
    """An error's message may quote the text or name a file, so only its place is logged."""
    try:
        return work(query)
    except HTTPException:
        raise
    except Exception as error:
        frames = "".join(traceback.format_tb(error.__traceback__)[-3:])
        log.warning("A request failed with %s, at:\n%s", type(error).__name__, frames.rstrip())
        raise HTTPException(500, "The request failed. The server's log says where") from None


async def _error(request: Request, error: HTTPException) -> JSONResponse:
    return JSONResponse({"error": error.detail}, error.status_code, error.headers)


def _request_body(kind: type[Query], models: Models, limits: ServerLimits) -> dict[str, Any]:
    """For `/openapi.json`: FastAPI can't describe a body that may come in several forms."""
    schema = kind.model_json_schema()
    fields = schema["properties"]
    for text in (fields[name] for name in ("q", "s") if name in fields):
        for form in text.get("anyOf", [text]):
            form.get("items", form)["maxLength"] = limits.characters
            form |= {"maxItems": limits.texts} if "items" in form else {}
    sources, targets = (list(dict.fromkeys(side)) for side in zip(*models.pairs, strict=True))
    for name, codes in (("source", [*sources, "auto"]), ("target", targets)):
        note = "One of the pairs of /languages. Other names of these languages work too."
        fields.get(name, {}).update(enum=codes, description=note)
    content = {body: {"schema": _as_form(schema)} for body in _FORMS}
    content = {"application/json": {"schema": schema}} | content
    return {"requestBody": {"required": True, "content": content}}


def _as_form(schema: dict[str, Any]) -> dict[str, Any]:
    """A form has no null, and its list of one text is that text, which can't be empty."""
    schema = copy.deepcopy(schema)
    for field in schema["properties"].values():
        field.pop("default", None)
        if forms := field.get("anyOf"):
            forms[:] = [form for form in forms if form["type"] != "null"]
            for listed in [form for form in forms if "items" in form]:
                forms.append(listed | {"items": forms[0], "maxItems": 1})
                listed["minItems"] = 2
    return schema


def _page() -> tuple[str, int, dict[str, str]]:
    """Its policy lets only its own script run, and lets no other site frame it."""
    page = files(__package__).joinpath("page.html").read_text("utf-8")
    script = page.partition("<script>")[2].partition("</script>")[0]
    digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    policy = (
        f"default-src 'none'; script-src 'sha256-{digest}'; style-src 'unsafe-inline'; "
        "img-src data:; connect-src 'self'; frame-ancestors 'none'; base-uri 'none'"
    )
    return page, 200, {"Content-Security-Policy": policy}
