"""Translating on a cluster. Each worker maps the model from shared storage, once."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import TYPE_CHECKING, Any

from hpbgpu.core.memory import allowed_memory
from hpbgpu.core.parallel.workers import Workers
from hpbgpu.settings.commands import ExecutorSettings
from hpbgpu.translation.executors import open_workers, shares
from hpbgpu.translation.translator import Translator

if TYPE_CHECKING:
    from hpbgpu.translation.inputs import Reading
    from hpbgpu.translation.translator import Hypothesis, Skip

# The lines; the size of their lists, or 0 for the best text alone; the unit of their links; and
# whether a line that does not fit in memory is skipped.
_Task = tuple[list["Reading"], int, str | None, bool]


class _Work:
    def __init__(self, translator: Translator) -> None:
        self._model = dataclasses.replace(translator._model, record={})
        self._search = translator._lines.batches.decoder.settings
        self._runtime = dataclasses.replace(translator._runtime, threads=1)

    @cached_property
    def _translator(self) -> Translator:
        return Translator(self._model, self._model.system(), self._search, self._runtime)

    def __call__(self, task: _Task) -> tuple[list[Any], dict[int, str]]:
        (readings, size, links, skips), skipped = task, dict[int, str]()
        skip = skipped.__setitem__ if skips else None
        if size:
            return self._translator._lists(readings, size, links, skip), skipped
        return self._translator._best(readings, skip), skipped


class _RemoteTranslator(Translator):
    """Lines are read here, and decoded there."""

    def __init__(self, local: Translator, workers: Workers) -> None:
        vars(self).update(vars(local))
        self._work, self._workers = _Work(local), workers

    def _best(self, readings: list[Reading], skip: Skip | None = None) -> list[str]:
        return self._lists(readings, 0, None, skip)  # type: ignore[return-value]

    def _lists(
        self, readings: list[Reading], size: int, links: str | None, skip: Skip | None = None
    ) -> list[list[Hypothesis]]:
        numbers = shares([reading.source for reading in readings], self._workers.slots)
        tasks = (([readings[line] for line in own], size, links, bool(skip)) for own in numbers)
        results: dict[int, Any] = {}
        answers = self._workers.spread(self._work, tasks)
        for own, (found, skipped) in zip(numbers, answers, strict=True):
            results.update(zip(own, found, strict=True))
            for place, problem in skipped.items() if skip else ():
                skip(own[place], problem)  # type: ignore[misc]
        return [results[line] for line in range(len(readings))]


def on_workers(translator: Translator, workers: Workers) -> Translator:
    return _RemoteTranslator(translator, workers) if workers.cluster else translator


@contextmanager
def on_executor(translator: Translator, settings: ExecutorSettings) -> Iterator[Translator]:
    with open_workers(settings, 1, allowed_memory()) as workers:
        yield on_workers(translator, workers)
