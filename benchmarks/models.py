"""What each model, backend and thread count costs, and what crosses to the device."""

from __future__ import annotations

import time
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode

from benchmarks.measure import Row, Subject
from hpbgpu.core.arrays import Array
from hpbgpu.core.parallel.runtime import Runtime
from hpbgpu.core.transfer import Transfer
from hpbgpu.search.chart.decoder import ChartDecoder
from hpbgpu.search.contract import Batch
from hpbgpu.search.scoring import Scoring

WIDE: dict[str, Any] = {"pop_limit": 8000, "cell_limit": 400, "beam": 16, "focus": 0.3}
_REPEATS = 3


class Counted(Transfer, TorchDispatchMode):
    """Counts traffic, and tensor operations while it is entered."""

    def __init__(self, device: str) -> None:
        Transfer.__init__(self, device)
        TorchDispatchMode.__init__(self)
        self.counts = Counter[str]()  # `Watched` starts a new one for each step
        self.everything = Counter[str]()

    def _count(self, amounts: dict[str, int]) -> None:
        for name, amount in amounts.items():
            self.counts[name] += amount
            self.everything[name] += amount

    def upload(self, array: Array) -> Tensor:
        self._count({"copies": 1, "bytes up": array.nbytes})
        return super().upload(array)

    def download(self, tensor: Tensor) -> Array:
        self._count({"copies": 1, "syncs": 1, "bytes down": tensor.nbytes})
        return super().download(tensor)

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        self._count({"operations": not func.is_view})
        return func(*args, **(kwargs or {}))


class Watched(ChartDecoder):
    """Times the score step, and notes the traffic of each."""

    scoring_seconds = 0.0
    steps: list[Counter[str]] | None = None

    def _scorings(self, batch: Batch) -> list[Scoring]:
        scorings = super()._scorings(batch)
        self._watch(scorings[-1])
        return scorings

    def _watch(self, scoring: Any) -> None:
        score, keep = scoring.score, scoring.keep

        def timed_score(candidates: Array, *arrays: Array) -> None:
            if isinstance(self.transfer, Counted) and self.steps is not None:
                self.transfer.counts = Counter(candidates=len(candidates))
                self.steps.append(self.transfer.counts)
            clock = time.thread_time()
            score(candidates, *arrays)
            self.scoring_seconds += time.thread_time() - clock

        def closing_keep(chosen: Array, room: int) -> None:
            keep(chosen, room)
            if isinstance(self.transfer, Counted):
                self.transfer.counts = Counter()

        scoring.score, scoring.keep = timed_score, closing_keep


def model_costs(folders: list[Path], lines: list[str], runtime: Runtime) -> Iterator[Row]:
    """Times are against the first model's, and the least of a few turns."""
    subjects = [Subject(folder, lines) for folder in folders]
    decoders = [subject.engine(Runtime()) for subject in subjects]
    turns = [[s.timed(d) for s, d in zip(subjects, decoders, strict=True)] for _ in range(_REPEATS)]
    seconds = np.min(turns, axis=0)
    for folder, subject, model_seconds in zip(folders, subjects, seconds, strict=True):
        engine = subject.engine(Runtime(), Watched)
        watched: Any = engine.decoder
        watched.scoring_seconds = 0.0
        totals, cost = subject.decode(engine)
        gaps = (
            subject.decode(subject.engine(replace(Runtime(), threads=runtime.threads), **WIDE))[0]
            - totals
        )
        tensors = subject.timed(subject.engine(Runtime(runtime.device, "torch", 1)))
        yield {
            "model": folder.name,
            "words/s": round(subject.words / model_seconds),
            "time ratio": model_seconds / seconds[0],
            "search errors %": 100 * float(np.mean(gaps > 1e-3)),
            "scoring %": 100 * watched.scoring_seconds / cost.cpu_seconds,
            f"torch on {runtime.device} / compiled": tensors / model_seconds,
        }


def device_traffic(folders: list[Path], lines: list[str], runtime: Runtime) -> Iterator[Row]:
    """For each span width, at two batch sizes."""
    for folder in folders:
        subject = Subject(folder, lines)
        for size in (4, 32):
            counted = Counted(runtime.device)
            decoder = Watched(
                subject.system, subject.model.search, Runtime(runtime.device, "torch"), counted
            )
            decoder.steps = steps = list[Counter[str]]()
            with counted:
                decoder.decode(subject.sentences[:size])
            total = sum(steps, Counter[str]())
            yield {
                "model": folder.name,
                "sentences": size,
                "syncs a width": total["syncs"] / len(steps),
                "most operations a width": max(step["operations"] for step in steps),
                "candidates a width": total["candidates"] // len(steps),
                "bytes up a candidate": total["bytes up"] / total["candidates"],
                "bytes down a candidate": total["bytes down"] / total["candidates"],
            }


def thread_gain(folder: Path, lines: list[str], threads: int) -> Iterator[Row]:
    subject = Subject(folder, lines)
    decoders = [subject.engine(Runtime(threads=count)) for count in (1, threads)]
    one, many = np.min(
        [[subject.decode(d)[1].seconds for d in decoders] for _ in range(_REPEATS)], axis=0
    )
    yield {
        "model": folder.name,
        "threads": threads,
        "words/s": round(subject.words / many),
        "times one thread": one / many,
    }
