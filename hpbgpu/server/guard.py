"""Who is served, and how much."""

from __future__ import annotations

import hmac
import ipaddress
import os
import time
from collections import Counter
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from starlette.exceptions import HTTPException
from starlette.requests import Request

from hpbgpu.core.errors import HpbgpuError
from hpbgpu.server.protocol import Kind, invalid, parsed, read_fields
from hpbgpu.settings.server import ServeSettings

KEY_VARIABLE = "HPBGPU_API_KEY"


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host.strip("[]")).is_loopback
    except ValueError:
        return host.lower() == "localhost"


class Guard:
    """Only the event loop's thread uses it."""

    def __init__(self, settings: ServeSettings) -> None:
        self._settings, self._limits = settings, settings.limits
        self.key = settings.api_key or os.environ.get(KEY_VARIABLE) or None
        if not (self.key or settings.no_key or is_loopback(settings.host)):
            raise HpbgpuError(
                f"host={settings.host} lets other machines in. Set {KEY_VARIABLE} or api_key=, "
                "or say no_key=true to serve anyone."
            )
        self._under_way, self._minute, self._requests = 0, 0, Counter[str]()

    def check_host(self, request: Request) -> None:
        """Another site can point its own name at 127.0.0.1, and so pass for our page."""
        host = request.headers.get("host", "localhost")
        name = host if host.endswith("]") or ":" not in host else host.rpartition(":")[0]
        if not (self.key or self._settings.no_key or is_loopback(name)):
            raise HTTPException(403, "Use localhost or 127.0.0.1, or serve with an API key")

    def check_may_suggest(self, request: Request) -> None:
        if not self._settings.suggestions:
            raise HTTPException(403, "Suggestions are disabled. Serve with suggestions=true")
        # A browser says where a request comes from, and other clients send neither header.
        origin, site = request.headers.get("origin"), request.headers.get("sec-fetch-site")
        is_foreign = origin is not None and origin.partition("://")[2] != request.headers.get(
            "host"
        )
        if site not in ("same-origin", "none") and (site or is_foreign):
            raise HTTPException(403, "Suggestions from another site's page are refused")

    @asynccontextmanager
    async def admitted(self, request: Request, kind: type[Kind]) -> AsyncIterator[Kind]:
        limits = self._limits
        self._count(request.client.host if request.client else "")
        if self._under_way >= limits.queue:
            problem = f"Slowdown: {limits.queue} requests are waiting"
            raise HTTPException(429, problem, {"Retry-After": "1"})
        self._under_way += 1
        try:
            fields = await read_fields(request, limits.characters)
            self._check_key(fields.get("api_key"))
            query = parsed(kind, fields)
            if isinstance(query.q, list) and len(query.q) > limits.texts:
                raise invalid(f"request ({len(query.q)}) exceeds batch limit ({limits.texts})")
            if (size := sum(map(len, query.texts))) > limits.characters:
                raise invalid(f"request ({size}) exceeds text limit ({limits.characters})")
            yield query
        finally:
            self._under_way -= 1

    def _count(self, address: str) -> None:
        minute, second = divmod(int(time.monotonic()), 60)
        if minute != self._minute:
            self._minute, self._requests = minute, Counter()
        self._requests[address] += 1
        if self._requests[address] > self._limits.rate:
            problem = f"Slowdown: at most {self._limits.rate} requests a minute"
            raise HTTPException(429, problem, {"Retry-After": str(60 - second)})

    def _check_key(self, given: object) -> None:
        given = given.encode(errors="replace") if isinstance(given, str) else b""
        if self.key and not hmac.compare_digest(given, self.key.encode(errors="replace")):
            raise HTTPException(403, "Invalid API key")
