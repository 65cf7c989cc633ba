"""Translating on a cluster. Lines are read here; each worker maps the model once, and decodes."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

from hpbgpu.core.memory import allowed_memory
from hpbgpu.core.parallel.workers import Workers
from hpbgpu.settings.commands import ExecutorSettings
from hpbgpu.translation.engine import Engine, Skip
from hpbgpu.translation.executors import open_workers, shares
from hpbgpu.translation.inputs import Reading
from hpbgpu.translation.outputs import Hypothesis

# The lines; the size of their lists, or 0 for the best text alone; the unit of their links; and
# whether a line that does not fit in memory is skipped.
_Task = tuple[list[Reading], int, str | None, bool]


class ClusterEngine:
    """`Engine.best` and `Engine.lists`, spread over a cluster's workers."""

    def __init__(self, engine: Engine, workers: Workers) -> None:
        self._work, self._workers = partial(_translate, engine), workers

    def best(self, readings: Sequence[Reading], skip: Skip | None = None) -> list[str]:
        return self._spread(readings, 0, None, skip)

    def lists(
        self, readings: Sequence[Reading], size: int, links: str | None, skip: Skip | None = None
    ) -> list[list[Hypothesis]]:
        return self._spread(readings, size, links, skip)

    def _spread(
        self, readings: Sequence[Reading], size: int, links: str | None, skip: Skip | None
    ) -> list[Any]:
        groups = shares([reading.segment for reading in readings], self._workers.slots)
        tasks = (([readings[line] for line in lines], size, links, bool(skip)) for lines in groups)
        results: dict[int, Any] = {}
        answers = self._workers.spread(self._work, tasks)
        for lines, (found, skipped) in zip(groups, answers, strict=True):
            results.update(zip(lines, found, strict=True))
            for place, problem in skipped.items():
                assert skip is not None
                skip(lines[place], problem)
        return [results[line] for line in range(len(readings))]


def _translate(engine: Engine, task: _Task) -> tuple[list[Any], dict[int, str]]:
    (readings, size, links, skips), skipped = task, dict[int, str]()
    skip = skipped.__setitem__ if skips else None
    found = engine.lists(readings, size, links, skip) if size else engine.best(readings, skip)
    return found, skipped


def on_workers(engine: Engine, workers: Workers) -> Engine | ClusterEngine:
    return ClusterEngine(engine, workers) if workers.cluster else engine


@contextmanager
def on_executor(engine: Engine, settings: ExecutorSettings) -> Iterator[Engine | ClusterEngine]:
    with open_workers(settings, 1, allowed_memory()) as workers:
        yield on_workers(engine, workers)
