"""One thread for each model, which translates all waiting requests as one batch.

No request waits for a batch to fill: those that arrive during one batch make up the next.
"""

from __future__ import annotations

import threading
from concurrent.futures import Future, ThreadPoolExecutor
from itertools import islice
from typing import Any, NamedTuple

from hpbgpu.adapt.glossary import Glossary
from hpbgpu.translation.engine import Engine
from hpbgpu.translation.outputs import Hypothesis


class _Job(NamedTuple):
    lines: list[str]
    answer: Future[list[Any]]


_Kind = tuple[int, str | None]  # the size of the lists, or 0 for the best text; the links' unit


class Batcher:
    """Any thread may call it, and waits for its answer."""

    def __init__(self, engine: Engine, glossary: Glossary | None) -> None:
        self._engine, self._reader = engine, engine.reader("text", glossary)
        self._lock, self._waiting = threading.Lock(), dict[_Kind, list[_Job]]()
        self._worker = ThreadPoolExecutor(1)

    def best(self, lines: list[str]) -> list[str]:
        return self._wait(lines, (0, None))

    def lists(
        self, lines: list[str], size: int, links: str | None = None
    ) -> list[list[Hypothesis]]:
        return self._wait(lines, (size, links))

    def _wait(self, lines: list[str], kind: _Kind) -> list[Any]:
        job = _Job(lines, Future())
        with self._lock:
            if kind not in self._waiting:
                self._worker.submit(self._take, kind)
            self._waiting.setdefault(kind, []).append(job)
        return job.answer.result()

    def _take(self, kind: _Kind) -> None:
        with self._lock:
            jobs = self._waiting.pop(kind)
        self._answer(jobs, kind)

    def _answer(self, jobs: list[_Job], kind: _Kind) -> None:
        engine, (size, links) = self._engine, kind
        try:
            readings = self._reader.read_all(line for job in jobs for line in job.lines)
            found = iter(engine.lists(readings, size, links) if size else engine.best(readings))
        except Exception as error:
            if len(jobs) == 1:
                return jobs[0].answer.set_exception(error)
            for job in jobs:  # so that only the faulty request fails
                self._answer([job], kind)
        else:
            for job in jobs:
                job.answer.set_result(list(islice(found, len(job.lines))))
