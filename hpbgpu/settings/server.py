"""The settings of `hpbgpu serve`."""

from __future__ import annotations

from dataclasses import dataclass, field

from hpbgpu.core.schema import number, setting
from hpbgpu.settings.commands import CommonSettings
from hpbgpu.settings.search import SearchOverrides


@dataclass
class ServerLimits:
    characters: int = number(100_000, 1, 1_000_000, doc="of all texts in one request")
    texts: int = number(500, 1, doc="in one request")
    queue: int = number(128, 1, 4096, doc="requests under way")
    rate: int = number(30_000, 1, doc="requests a minute from one address")


@dataclass
class ServeSettings(CommonSettings):
    host: str = setting("127.0.0.1", doc="any but a loopback address needs `api_key` or `no_key`")
    port: int = number(5000, 0, 65535, doc="0 takes a free one")
    api_key: str | None = setting(
        None, doc="what requests must give. With none, the variable `HPBGPU_API_KEY`"
    )
    no_key: bool = setting(False, doc="serves anyone who can reach it, by any host name")
    suggestions: bool = setting(False, doc="lets `/suggest` add corrections to the models")
    glossary: str | None = setting(None, doc="as in `decode`. With several models, each reads it")
    limits: ServerLimits = field(default_factory=ServerLimits)
    search: SearchOverrides = field(default_factory=SearchOverrides)
