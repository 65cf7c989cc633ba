"""What each model, backend and thread count costs, and what crosses to the device."""

from __future__ import annotations

import time
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode

from benchmarks.measure import Row, Subject
from hpbgpu.core.arrays import Array
from hpbgpu.core.parallel.runtime import Runtime
from hpbgpu.core.transfer import Transfer
from hpbgpu.search.chart.decoder import ChartDecoder
from hpbgpu.search.chart.tensors.fill import TensorChart
from hpbgpu.search.contract import Batch
from hpbgpu.search.scoring import Scoring
from hpbgpu.search.tensor_scoring import TensorScoring

WIDE: dict[str, Any] = {"pop_limit": 8000, "cell_limit": 400, "beam": 16, "focus": 0.3}
_REPEATS = 3
_PRODUCTS = "mm.", "attention", "rnn"  # in the names of the operations that autocast halves


class Counted(Transfer, TorchDispatchMode):
    """Counts traffic, and tensor operations while it is entered.

    Where CUDA would use half precision, a product also counts a cast for each operand.
    """

    def __init__(self, device: str) -> None:
        Transfer.__init__(self, device)
        TorchDispatchMode.__init__(self)
        self.counts, self._in_half = Counter[str](), False

    @contextmanager
    def by_step(self) -> Iterator[list[Counter[str]]]:
        """Counts from nothing, and lists what each of the chart's steps adds."""
        step, score, steps = TensorChart._step, TensorScoring.score_tensors, []

        def counted_step(*arguments: Any) -> None:
            before = self.counts.copy()
            step(*arguments)
            steps.append(self.counts - before)

        def counted_score(scoring: TensorScoring, candidates: Tensor, needs: list[int]) -> Any:
            self.counts["candidates"] += len(candidates)
            return score(scoring, candidates, needs)

        @contextmanager
        def in_half(_: Any) -> Iterator[None]:
            self._in_half = True
            yield
            self._in_half = False

        self.counts.clear()
        with (
            patch("hpbgpu.rescoring.scoring.half_precision", in_half),
            patch("hpbgpu.rescoring.guided.search.half_precision", in_half),
            patch.object(TensorChart, "_step", counted_step),
            patch.object(TensorScoring, "score_tensors", counted_score),
            self,
        ):
            yield steps

    def upload(self, array: Array) -> Tensor:
        self.counts.update({"copies": 1, "bytes up": array.nbytes})
        # A GPU's upload starts with a copy to pinned memory, which is the host's work.
        return super().upload(array.copy() if self.device.type == "cpu" else array)

    def download(self, tensor: Tensor) -> Array:
        self.counts.update({"copies": 1, "syncs": 1, "bytes down": tensor.nbytes})
        return super().download(tensor)

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        self.counts.update({"operations": not func.is_view})
        if self._in_half and any(name in func.__name__ for name in _PRODUCTS):
            self.counts["operations"] += sum(isinstance(each, Tensor) for each in args)
        return func(*args, **(kwargs or {}))


class Watched(ChartDecoder):
    """Times the compiled score step."""

    scoring_seconds = 0.0

    def _scorings(self, batch: Batch) -> list[Scoring]:
        scorings = super()._scorings(batch)
        scoring: Any = scorings[-1]
        score = scoring.score

        def timed_score(*arrays: Array) -> None:
            clock = time.thread_time()
            score(*arrays)
            self.scoring_seconds += time.thread_time() - clock

        scoring.score = timed_score
        return scorings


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
            decoder = ChartDecoder(
                subject.system, subject.model.search, Runtime(runtime.device, "torch"), counted
            )
            with counted.by_step() as steps:
                decoder.decode(subject.sentences[:size])
            total = sum(steps, Counter[str]())
            yield {
                "model": folder.name,
                "sentences": size,
                "syncs a width": total["syncs"] / len(steps),
                "most operations a width": max(step["operations"] for step in steps),
                "candidates a width": total["candidates"] // len(steps),
                "bytes up a width": total["bytes up"] // len(steps),
                "bytes down a width": total["bytes down"] // len(steps),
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
