"""From the `executor` settings to workers, and decoding on them."""

from __future__ import annotations

from collections.abc import Iterator, Sequence, Sized
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from hpbgpu.core.errors import HpbgpuError
from hpbgpu.core.parallel.workers import Workers
from hpbgpu.settings.commands import ExecutorSettings

_TASK_WORDS = 1_500  # one batch of the decoder's


def check_executor(settings: ExecutorSettings) -> None:
    if settings.name == "dask" and not settings.address:
        raise HpbgpuError(
            "executor=dask needs the scheduler's address, as in "
            "executor.address=tcp://10.0.0.1:8786."
        )
    if settings.name == "local" and settings.address:
        raise HpbgpuError("executor.address is for a cluster. Add executor=dask, or leave it out.")


@contextmanager
def open_workers(
    settings: ExecutorSettings, threads: int, budget: int, folder: Path | None = None
) -> Iterator[Workers]:
    """`folder` is scratch space that a cluster's workers can see."""
    check_executor(settings)
    if not settings.address:
        yield Workers(threads)
        return
    from hpbgpu.core.parallel.cluster import connected

    with connected(settings.address, settings.timeout, folder, budget) as cluster:
        yield Workers(threads, cluster)


def shares(sentences: Sequence[Sized], slots: int) -> list[list[int]]:
    """The sentences' numbers, cut into tasks. Those of like length decode faster together."""
    sizes = np.array([len(sentence) + 1 for sentence in sentences], np.int64)
    order = np.argsort(-sizes, kind="stable")
    words = min(_TASK_WORDS, int(sizes.sum()) // (2 * slots) + 1)
    cuts = np.flatnonzero(np.diff((np.cumsum(sizes[order]) - 1) // words)) + 1
    return [numbers.tolist() for numbers in np.split(order, cuts) if len(numbers)]
