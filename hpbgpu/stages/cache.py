"""Training stages, each cached under the hash of its inputs and settings.

That one mechanism gives resuming, and sweeps that align and extract only once.
"""

from __future__ import annotations

import dataclasses
import shutil
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from filelock import FileLock

from hpbgpu.core.errors import DamageError
from hpbgpu.core.mapped import drop_pages
from hpbgpu.core.memory import release_freed_memory, shown_size, within
from hpbgpu.core.parts import Part, digest
from hpbgpu.core.progress import log
from hpbgpu.core.streaming.workspace import IN_MEMORY, Workspace
from hpbgpu.model.checked import open_part
from hpbgpu.stages.disk import Need, bytes_in, check_room, total
from hpbgpu.stages.upkeep import mark_used

# Raise this when a stage's result changes for the same inputs.
STAGE_VERSION = 3
_DISK_SECONDS = 0.5  # between looks at the scratch files


class Stages:
    def __init__(self, cache: Path, workspace: Workspace = IN_MEMORY) -> None:
        self.cache, self.space = cache, workspace
        self.costs: dict[str, dict[str, float]] = {}  # of the stages that were not cached
        self._to_come: dict[str, Need] = {}
        self._announced = False

    def expect(self, needs: dict[str, Need]) -> None:
        """What stages to come need of the disk. It is told and checked when one must be built."""
        self._to_come, self._announced = self._to_come | needs, False

    def folder(self, name: str, inputs: Sequence[Any]) -> Path:
        """Where the stage's result is, or will be."""
        return self.cache / f"{name}-{digest([STAGE_VERSION, *map(_identity, inputs)])}"

    def run(self, name: str, inputs: Sequence[Any], build: Callable[[Path], Part]) -> Part:
        """The stage's result. `inputs` are parts, settings and plain values.

        `build` gets a folder for checkpoints, which outlives an interrupted run.
        """
        folder = self.folder(name, inputs)
        self.cache.mkdir(parents=True, exist_ok=True)
        with FileLock(folder.with_suffix(".lock")):  # a parallel run waits, and then reuses
            mark_used(folder, self.space.folder)
            if folder.exists():
                try:
                    part = open_part(folder)
                except DamageError as error:
                    log.warning("%s: %s; building it again.", name, error)
                    shutil.rmtree(folder)
                else:
                    log.info("%s: cached", name)
                    self._to_come.pop(name, None)
                    return part
            if name in self._to_come:  # so a run that finds all in the cache needs no room
                check_room(self.cache, total(self._to_come.values()), not self._announced)
                self._announced = True
                del self._to_come[name]
            self._build(name, folder, build)
            return open_part(folder)

    def _build(self, name: str, folder: Path, build: Callable[[Path], Part]) -> None:
        log.info("%s …", name)
        scratch, draft = folder.with_suffix(".scratch"), folder.with_suffix(".draft")
        scratch.mkdir(exist_ok=True)
        shutil.rmtree(draft, ignore_errors=True)
        with self.measured(name, scratch, draft, folder) as cost:
            try:
                build(scratch).save(draft)
                draft.rename(folder)
            finally:
                shutil.rmtree(draft, ignore_errors=True)
        shutil.rmtree(scratch)
        self.costs[name] = cost | {"kept_mb": round(bytes_in(folder) / 1e6, 1)}

    @contextmanager
    def measured(self, name: str, *folders: Path) -> Iterator[dict[str, float]]:
        """Keep within the budget. At the end, the dictionary has what this process used."""
        spills, budget = [self.space.folder] if self.space.folder else [], self.space.budget
        clock, cpu, cost = time.perf_counter(), time.process_time(), dict[str, float]()
        before, disk, due = bytes_in(*spills), 0, clock

        def look(always: bool = False) -> None:
            nonlocal disk, due
            if (now := time.perf_counter()) >= due or always:
                disk = max(disk, bytes_in(*spills, *folders) - before)
                due = now + max(_DISK_SECONDS, 50 * (time.perf_counter() - now))

        with within(budget, look) as peak:
            yield cost
        look(always=True)
        release_freed_memory()
        drop_pages()
        cost["seconds"] = round(time.perf_counter() - clock, 2)
        cost["cpu_seconds"] = round(time.process_time() - cpu, 2)
        cost["memory_mb"], cost["disk_mb"] = round(peak.bytes / 1e6), round(disk / 1e6, 1)
        log.info(
            "%s: done in %.1f s, with %s of memory and %s of disk",
            *(name, cost["seconds"], shown_size(peak.bytes), shown_size(disk)),
        )
        if peak.bytes > budget:
            log.warning("%s took more memory than the %s allowed.", name, shown_size(budget))


def _identity(value: Any) -> Any:
    if isinstance(value, Part):
        return value.digest()
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        return dataclasses.asdict(value)
    return value
