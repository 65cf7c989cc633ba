"""Spreading work over threads or a cluster, with results in order."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from hpbgpu.core.parallel.ordered import Result, Task, in_order
from hpbgpu.core.progress import progress

if TYPE_CHECKING:
    from hpbgpu.core.parallel.cluster import Cluster


def available_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


@dataclass(frozen=True)
class Workers:
    """Runs tasks on an executor. Tasks follow from the data, so `threads` changes no result."""

    threads: int = 1
    cluster: Cluster | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return Workers, (self.threads,)  # a task on a cluster starts no tasks there

    @property
    def slots(self) -> int:
        """How many tasks `spread` can run at once."""
        return self.cluster.slots if self.cluster else self.threads

    def stream(self, work: Callable[[Task], Result], tasks: Iterable[Task]) -> Iterator[Result]:
        """The result of `work` for each task, in order, computed on this process's threads."""
        if self.threads == 1:
            yield from map(work, tasks)
            return
        with ThreadPoolExecutor(self.threads) as executor:
            yield from in_order(executor, work, tasks, 2 * self.threads)

    def spread(self, work: Callable[[Task], Result], tasks: Iterable[Task]) -> Iterator[Result]:
        """Like `stream`, but on the cluster if there is one.

        So `work` must pickle, and may be run twice.
        """
        return self.cluster.stream(work, tasks) if self.cluster else self.stream(work, tasks)

    def map(self, work: Callable[[Task], Result], tasks: Sequence[Task], what: str) -> list[Result]:
        """All results, behind a progress bar labelled `what`."""
        return list(progress(self.stream(work, tasks), what, len(tasks)))
