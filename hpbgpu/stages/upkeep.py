"""What a cache holds, which of it running jobs use, and pruning the rest.

A job has a spill folder, which it keeps locked, and marks there each stage that it takes. It
marks a stage under that stage's lock, and pruning deletes one under the same lock. So a job
either finds a stage whole and keeps it, or finds it gone and builds it again.
"""

from __future__ import annotations

import os
import re
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

from filelock import FileLock, Timeout

from hpbgpu.core.errors import HpbgpuError
from hpbgpu.core.memory import parse_size
from hpbgpu.model.folder import MANIFEST, PARTS
from hpbgpu.stages.disk import bytes_in

# A finished stage, or what an interrupted one left. Nothing else in the folder is ours.
_STAGE = re.compile(r"([\w-]+-[0-9a-f]{16})(\.scratch|\.draft)?")


class Entry(NamedTuple):
    folder: Path
    size: int  # bytes
    used: float  # when a job last took it, in seconds since the epoch
    in_use: bool

    @property
    def finished(self) -> bool:
        return not self.folder.suffix


def size_limit(name: str, value: str) -> float:
    """Bytes, for a setting such as `cache_limit`."""
    if value.lower() in ("none", "0"):
        return 0 if value == "0" else float("inf")
    if (size := parse_size(value)) is None:
        raise HpbgpuError(f"{name}={value} is not a size. Write it as in 20GB, 500MB, 0 or none.")
    return size


def mark_used(stage: Path, spills: Path | None) -> None:
    """Call it under the stage's lock."""
    if spills:
        (spills / f"{stage.name}.used").touch()
    with suppress(OSError):  # it is not built yet, or it is another user's
        os.utime(stage)


def entries(cache: Path) -> list[Entry]:
    """The cache's stages, the least recently used first."""
    if cache.resolve().name == PARTS and (cache.resolve().parent / MANIFEST).exists():
        raise HpbgpuError(f"cache={cache} holds a model's parts. Name a cache of stages.")
    found, running = [], _running_jobs(cache)
    for folder in cache.iterdir():
        if _STAGE.fullmatch(folder.name) and folder.is_dir() and not folder.is_symlink():
            with suppress(FileNotFoundError):  # a draft that has just been finished
                used = folder.stat().st_mtime
                found.append(Entry(folder, bytes_in(folder), used, _is_marked(folder, running)))
    return sorted(found, key=lambda entry: entry.used)


def prune(cache: Path, limit: float, listed: list[Entry] | None = None) -> list[Entry]:
    """Delete the least recently used stages that no job holds, down to `limit` bytes.

    Returns those that were deleted. A caller that has the cache's `entries` can spare a walk.
    """
    listed, deleted = entries(cache) if listed is None else listed, []
    _remove_dead_spills(cache)
    excess = sum(entry.size for entry in listed) - limit
    for entry in listed:
        if (excess > 0 or not limit) and _delete(entry.folder):
            deleted.append(entry)
            excess -= entry.size
    return deleted


def _delete(folder: Path) -> bool:
    with suppress(Timeout, OSError), FileLock(folder.with_suffix(".lock"), blocking=False):
        if _is_marked(folder, _running_jobs(folder.parent)):
            return False
        if not folder.suffix:  # a kill must not leave half a stage under a finished name
            shutil.rmtree(draft := folder.with_suffix(".draft"), ignore_errors=True)
            folder = folder.rename(draft)
        shutil.rmtree(folder)
        return True
    return False


def _is_marked(stage: Path, running: list[Path]) -> bool:
    return any((spills / f"{stage.stem}.used").exists() for spills in running)


def _running_jobs(cache: Path) -> list[Path]:
    """Their spill folders. A job counts as running if its lock can't be tried."""
    running = []
    for spills in cache.glob("run-*.spill"):
        try:
            with FileLock(spills.with_suffix(".lock"), blocking=False):
                pass
        except (Timeout, OSError):
            running.append(spills)
    return running


@contextmanager
def spill_folder(cache: Path) -> Iterator[Path]:
    """A place of this run's own, which goes when it ends. Those of killed runs go now."""
    _remove_dead_spills(cache)
    made = [path for path in (cache, *cache.parents) if not path.exists()]
    cache.mkdir(parents=True, exist_ok=True)
    folder = cache / f"run-{uuid.uuid4().hex[:16]}.spill"
    try:
        with FileLock(folder.with_suffix(".lock")):
            try:
                folder.mkdir()
                yield folder
            finally:
                _remove(folder)
    finally:
        with suppress(OSError):  # a run that was refused leaves no empty cache behind
            for path in made:
                path.rmdir()


def _remove_dead_spills(cache: Path) -> None:
    for stale in cache.glob("run-*.spill"):
        with suppress(Timeout, OSError), FileLock(stale.with_suffix(".lock"), blocking=False):
            _remove(stale)


def _remove(folder: Path) -> None:
    shutil.rmtree(folder, ignore_errors=True)
    with suppress(OSError):
        folder.with_suffix(".lock").unlink()
