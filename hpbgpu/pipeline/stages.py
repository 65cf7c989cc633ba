"""Training stages, each cached under the hash of its inputs and settings.

That one mechanism gives resuming, and sweeps that align and extract only once.
"""

from __future__ import annotations

import dataclasses
import shutil
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from filelock import FileLock

from hpbgpu.core.errors import DamageError
from hpbgpu.core.memory import release_freed_memory
from hpbgpu.core.parts import Part, digest
from hpbgpu.core.progress import log
from hpbgpu.pipeline.checked import open_part

# Raise this when a stage's result changes for the same inputs.
STAGE_VERSION = 1


class Stages:
    def __init__(self, cache: Path) -> None:
        self.cache = cache
        self.costs: dict[str, dict[str, float]] = {}  # of the stages that were not cached

    def run(self, name: str, inputs: Sequence[Any], build: Callable[[Path], Part]) -> Part:
        """The stage's result. `inputs` are parts, settings and plain values.

        `build` gets a folder for checkpoints, which outlives an interrupted run.
        """
        folder = self.cache / f"{name}-{digest([STAGE_VERSION, *map(_identity, inputs)])}"
        self.cache.mkdir(parents=True, exist_ok=True)
        with FileLock(folder.with_suffix(".lock")):  # a parallel run waits, and then reuses
            if folder.exists():
                try:
                    part = open_part(folder)
                except DamageError as error:
                    log.warning("%s: %s; building it again.", name, error)
                    shutil.rmtree(folder)
                else:
                    log.info("%s: cached", name)
                    return part
            self._build(name, folder, build)
            release_freed_memory()
            return open_part(folder)

    def _build(self, name: str, folder: Path, build: Callable[[Path], Part]) -> None:
        log.info("%s …", name)
        clock, cpu = time.perf_counter(), time.process_time()
        scratch, draft = folder.with_suffix(".scratch"), folder.with_suffix(".draft")
        scratch.mkdir(exist_ok=True)
        shutil.rmtree(draft, ignore_errors=True)
        try:
            build(scratch).save(draft)
            draft.rename(folder)
        finally:
            shutil.rmtree(draft, ignore_errors=True)
        shutil.rmtree(scratch)
        seconds = time.perf_counter() - clock
        self.costs[name] = {
            "seconds": round(seconds, 2),
            "cpu_seconds": round(time.process_time() - cpu, 2),
        }
        log.info("%s: done in %.1f s", name, seconds)


def _identity(value: Any) -> Any:
    if isinstance(value, Part):
        return value.digest()
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        return dataclasses.asdict(value)
    return value
