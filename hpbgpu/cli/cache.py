"""`hpbgpu cache`."""

from __future__ import annotations

import time
from dataclasses import dataclass
from pathlib import Path

from hpbgpu.core.errors import HpbgpuError
from hpbgpu.core.memory import shown_size
from hpbgpu.core.progress import log
from hpbgpu.core.schema import setting
from hpbgpu.settings.commands import CommonSettings, default_cache


@dataclass
class CacheSettings(CommonSettings):
    cache: str | None = setting(None, doc="the cache. With none, the one beside `model`")
    prune: str | None = setting(
        None, doc="deletes the least recently used stages down to this size, as in 5GB or 0"
    )


SETTINGS = CacheSettings


def run(settings: CacheSettings) -> None:
    from hpbgpu.stages.upkeep import entries, prune, size_limit

    cache = _folder(settings)
    if settings.prune is not None:
        deleted = prune(cache, size_limit("prune", settings.prune))
        size = sum(entry.size for entry in deleted)
        log.info("Deleted %d stages%s.", len(deleted), f", of {shown_size(size)}" if size else "")
    listed = entries(cache)
    for entry in listed:
        used = time.strftime("%Y-%m-%d %H:%M", time.localtime(entry.used))
        state = "in use" if entry.in_use else "" if entry.finished else "interrupted"
        print(f"{shown_size(entry.size):>8}  {used}  {entry.folder.name}  {state}".rstrip())
    size = sum(entry.size for entry in listed)
    print(f"{shown_size(size) if size else '0 MB':>8}  in {len(listed)} stages of {cache}")


def _folder(settings: CacheSettings) -> Path:
    if settings.cache:
        cache = Path(settings.cache).expanduser()
    elif settings.model:
        cache = default_cache(Path(settings.model).expanduser())
    else:
        raise HpbgpuError("Name the cache, as in cache=runs/hpbgpu-cache, or a model beside it.")
    if not cache.is_dir():
        raise HpbgpuError(f"There is no cache at {cache}. Training's last lines say where it is.")
    return cache
