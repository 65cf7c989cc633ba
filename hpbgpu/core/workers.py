"""Spreading work over threads, with results in order."""

from __future__ import annotations

import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from typing import TypeVar

from hpbgpu.core.progress import progress

Task = TypeVar("Task")
Result = TypeVar("Result")


def available_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


@dataclass(frozen=True)
class Workers:
    """Runs tasks on an executor. Tasks follow from the data, so `threads` changes no result."""

    threads: int = 1

    def stream(self, work: Callable[[Task], Result], tasks: Iterable[Task]) -> Iterator[Result]:
        """Like `map`, reading only a few tasks ahead so that memory stays bounded."""
        if self.threads == 1:
            yield from map(work, tasks)
            return
        pending: deque[Future[Result]] = deque()
        executor = ThreadPoolExecutor(self.threads)
        try:
            for task in tasks:
                pending.append(executor.submit(work, task))
                if len(pending) > 2 * self.threads:
                    yield pending.popleft().result()
            while pending:
                yield pending.popleft().result()
        finally:
            executor.shutdown(cancel_futures=True)

    def map(self, work: Callable[[Task], Result], tasks: Sequence[Task], what: str) -> list[Result]:
        """All results, behind a progress bar labelled `what`."""
        return list(progress(self.stream(work, tasks), what, len(tasks)))
