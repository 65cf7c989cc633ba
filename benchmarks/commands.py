"""Whole commands: starting up, and long inputs."""

from __future__ import annotations

import os
import tempfile
from collections.abc import Iterator
from pathlib import Path

from benchmarks.measure import HPBGPU, Row, run_process


def start_up(folders: list[Path], lines: list[str]) -> Iterator[Row]:
    """From the start of the process to the end of one sentence."""
    for folder in folders:
        command = [*HPBGPU, "decode", f"model={folder}"]
        seconds = min(run_process(command, lines[0]).seconds for _ in range(4))
        size = sum(path.stat().st_size for path in folder.rglob("*.npy"))
        yield {"model": folder.name, "model MB": size >> 20, "seconds": seconds}


def first_run(folder: Path, lines: list[str]) -> Iterator[Row]:
    """The same with no compiled kernels, and a model that was never checked."""
    with tempfile.TemporaryDirectory() as home:
        command = [*HPBGPU, "decode", f"model={folder}", "nbest.size=2"]
        cost = run_process(command, lines[0], env=os.environ | {"HPBGPU_HOME": home})
    yield {"model": folder.name, "seconds": cost.seconds, "CPU seconds": cost.cpu_seconds}


def long_input(folder: Path, lines: list[str]) -> Iterator[Row]:
    command = [*HPBGPU, "decode", f"model={folder}", "threads=1", "search.pop_limit=50"]
    load = run_process(command, lines[0])
    for copies in (1, 10):
        cost = run_process(command, "".join(line + "\n" for line in lines) * copies)
        yield {
            "lines": copies * len(lines),
            "CPU seconds, loading apart": cost.cpu_seconds - load.cpu_seconds,
            "peak MB": cost.megabytes,
        }
