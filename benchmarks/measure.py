"""Timing a process, or a decoder in this one."""

from __future__ import annotations

import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from hpbgpu.core.arrays import Array
from hpbgpu.core.parallel.runtime import Runtime
from hpbgpu.search.decoder import Decoder
from hpbgpu.search.protocols import Segment
from hpbgpu.settings.search import overridden
from hpbgpu.translation.assembly import load_model
from hpbgpu.translation.engine import Engine

HPBGPU = [sys.executable, "-m", "hpbgpu"]
Row = dict[str, Any]


@dataclass
class Cost:
    seconds: float
    cpu_seconds: float
    megabytes: float = 0.0  # peak resident memory
    output: Sequence[bytes] = ()  # the lines of standard output
    log: str = ""  # standard error


def run_process(command: Sequence[object], text: str = "", **options: Any) -> Cost:
    with tempfile.TemporaryFile() as given, tempfile.TemporaryFile() as errors:
        given.write(text.encode())
        given.seek(0)
        # A child's peak memory counts ours at the fork, so a small process starts it.
        launcher = [sys.executable, "-S", "-c", _LAUNCHER, *map(str, command)]
        done = subprocess.run(
            launcher, stdin=given, stdout=subprocess.PIPE, stderr=errors, **options
        )
        errors.seek(0)
        log = errors.read().decode(errors="replace")
    if done.returncode:
        raise SystemExit(f"{command[0]} failed:\n{log[-2000:]}")
    *output, last = done.stdout.splitlines()
    seconds, cpu_seconds, megabytes = map(float, last.split())
    return Cost(seconds, cpu_seconds, megabytes, output, log)


_LAUNCHER = """
import os, sys, time
started = time.perf_counter()
child = os.posix_spawnp(sys.argv[1], sys.argv[1:], os.environ)
_, status, used = os.wait4(child, 0)
print(time.perf_counter() - started, used.ru_utime + used.ru_stime, used.ru_maxrss / 1024)
sys.exit(bool(status))
"""


class Subject:
    """A loaded model and an input."""

    def __init__(self, folder: Path, lines: list[str]) -> None:
        self.model, self.system = load_model(folder)
        self.sentences = list(map(self.model.processor().source_tokens, lines))
        self.words = sum(map(len, self.sentences))

    def engine(self, runtime: Runtime, kind: type[Decoder] | None = None, **search: Any) -> Engine:
        """With `kind`, a decoder of that class does the search."""
        given = self.system, overridden(self.model.search, search), runtime
        engine = Engine(self.model, *given)
        if kind:
            engine.decoder = kind(*given)
        engine.decode(self.sentences[:1])  # loads the kernels, and moves tables to the device
        return engine

    def decode(self, engine: Engine) -> tuple[Array, Cost]:
        """Each sentence's best total."""
        totals, clock, cpu = np.empty(len(self.sentences)), time.perf_counter(), time.process_time()
        segments = list(map(Segment, self.sentences))
        for numbers, found in engine.stream(segments, 0, lambda *result: result):
            totals[numbers] = found.totals
        return totals, Cost(time.perf_counter() - clock, time.process_time() - cpu)

    def timed(self, engine: Engine) -> float:
        """Seconds of one core's time; or by the clock, when threads or a GPU share the work."""
        cost, runtime = self.decode(engine)[1], engine.runtime
        return cost.cpu_seconds if (runtime.device, runtime.threads) == ("cpu", 1) else cost.seconds
