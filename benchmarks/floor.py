"""`python -m benchmarks.floor MODEL INPUT`: a bound on the GPU path's time, found with no GPU.

The tensor backend runs on the CPU, in a GPU's batches. The floor is the host's time outside
tensor operations, plus `LAUNCH_SECONDS` for each launch, over the compiled path's time on one
thread. It takes the device's own work as free, so a real GPU can only be slower. It needs glibc.
"""

from __future__ import annotations

import argparse
import ctypes
import time
from collections import Counter
from pathlib import Path
from typing import Any, NamedTuple

import torch
from tabulate import tabulate
from torch.overrides import TorchFunctionMode

from benchmarks.measure import Row, Subject
from benchmarks.models import Counted
from hpbgpu.core.arrays import Array
from hpbgpu.core.parallel.runtime import Runtime
from hpbgpu.search.chart.decoder import ChartDecoder
from hpbgpu.search.stream import BatchRunner
from hpbgpu.text.lines import read_lines
from hpbgpu.translation.engine import Engine

LAUNCH_SECONDS = 7e-6
_GPU_WORDS, _GPU_SCALE = 20_000, 20  # a batch, and `Transfer.scale`, with 8 GB
_EMPTY_CALLS = 20_000


class _Turn(NamedTuple):
    host_seconds: float
    totals: Array
    steps: list[Counter[str]]


class _Stopwatch(TorchFunctionMode):
    """Adds up the CPU time inside PyTorch's functions."""

    seconds, calls = 0.0, 0

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        clock = time.thread_time()
        result = func(*args, **(kwargs or {}))
        self.seconds += time.thread_time() - clock
        self.calls += 1
        return result


def _stopwatch_cost() -> float:
    """The seconds that the stopwatch itself adds to the host's time, for each call."""
    tensor, clock = torch.zeros(1), time.thread_time()
    with _Stopwatch() as stopwatch:
        for _ in range(_EMPTY_CALLS):
            tensor.dim()
    return (time.thread_time() - clock - stopwatch.seconds) / _EMPTY_CALLS


def _keep_freed_memory() -> None:
    """A GPU's allocator keeps the memory of dead tensors. Here it would go back to the system
    between operations, and that would count as the host's time. It holds for both paths."""
    mallopt, trim_threshold, most_mappings = ctypes.CDLL("libc.so.6").mallopt, -1, -4
    mallopt(trim_threshold, 2**31 - 1)
    mallopt(most_mappings, 0)


def _on_tensors(subject: Subject, engine: Engine, counted: Counted) -> _Turn:
    """Operations are counted inside PyTorch's functions, which is not the host's time."""
    with counted.by_step() as steps:
        clock = time.thread_time()
        with _Stopwatch() as stopwatch:
            totals = subject.decode(engine)[0]
        outside = time.thread_time() - clock - stopwatch.seconds
    return _Turn(outside - stopwatch.calls * _stopwatch_cost(), totals, steps)


def floor(folder: Path, lines: list[str], repeats: int) -> Row:
    """Times are the least of `repeats` turns."""
    _keep_freed_memory()
    subject, counted = Subject(folder, lines), Counted("cpu")
    counted.scale = _GPU_SCALE
    compiled = subject.engine(Runtime())
    tensors = subject.engine(Runtime("cpu", "torch"), batch_words=_GPU_WORDS)
    decoder = ChartDecoder(subject.system, tensors.search, tensors.runtime, counted)
    tensors.decoder, tensors._batches, tensors._transfer = decoder, BatchRunner(decoder), counted
    with counted:  # its first use imports much
        tensors.decode(subject.sentences[:1])  # moves the tables

    host_seconds = compiled_seconds = float("inf")
    for _ in range(repeats):
        expected, cost = subject.decode(compiled)
        seconds, totals, steps = _on_tensors(subject, tensors, counted)
        compiled_seconds = min(compiled_seconds, cost.cpu_seconds)
        host_seconds = min(host_seconds, seconds)
    whole, in_steps = counted.counts, sum(steps, Counter[str]())
    launches = whole["operations"] + whole["copies"]
    return {
        "model": folder.name,
        "words": subject.words,
        "compiled s": compiled_seconds,
        "host s": host_seconds,
        "launches": launches,
        "floor": (host_seconds + launches * LAUNCH_SECONDS) / compiled_seconds,
        "steps": len(steps),
        "candidates a step": in_steps["candidates"] // len(steps),
        "launches a step": (in_steps["operations"] + in_steps["copies"]) // len(steps),
        "syncs a step": in_steps["syncs"] / len(steps),
        "kB up a step": in_steps["bytes up"] / len(steps) / 1e3,
        "kB down a step": in_steps["bytes down"] / len(steps) / 1e3,
        "other syncs": whole["syncs"] - in_steps["syncs"],
        "other kB up": (whole["bytes up"] - in_steps["bytes up"]) / 1e3,
        "other kB down": (whole["bytes down"] - in_steps["bytes down"]) / 1e3,
        "totals that differ": int((abs(totals - expected) > 1e-3).sum()),
    }


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.floor", description=__doc__)
    parser.add_argument("model", type=Path, help="a hierarchical model's folder")
    parser.add_argument("input", type=Path)
    parser.add_argument("--lines", type=int, default=500)
    parser.add_argument("--repeats", type=int, default=3)
    given = parser.parse_args()
    row = floor(given.model, read_lines(given.input)[: given.lines], given.repeats)
    shown = {name: f"{v:.2f}" if isinstance(v, float) else v for name, v in row.items()}
    print(tabulate(shown.items(), tablefmt="github", disable_numparse=True))


if __name__ == "__main__":
    main()
