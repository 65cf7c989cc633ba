"""`device=auto` for translating: each job goes where measurements say that it ends soonest.

The places are the CPU; the compiled search with only the networks on the GPU, as in a second
pass; and all scoring on the GPU. Each kind of job is measured once for a machine and a model.
"""

from __future__ import annotations

import threading
import time
from collections.abc import Callable, Sequence
from dataclasses import asdict
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from hpbgpu.core.arrays import Array
from hpbgpu.core.errors import HpbgpuError
from hpbgpu.core.parallel import gpus
from hpbgpu.core.parallel.runtime import Runtime
from hpbgpu.core.parallel.speeds import Speeds, kept_speeds
from hpbgpu.core.progress import log
from hpbgpu.search.protocols import Segment
from hpbgpu.text.limits import MOST_SEGMENT_TOKENS

if TYPE_CHECKING:
    from hpbgpu.translation.engine import Engine

_CPU = "cpu"  # the other places are named by their backend
_FEWEST_WORDS = 1_000  # a shorter job is not worth a measurement
_LONG_JOB_WORDS = 10_000  # these are measured apart, since a short job's text can't fill a GPU
_FIRST_SAMPLE, _GROWTH, _ENOUGH_SECONDS = 4, 4, 0.5


class Speed(NamedTuple):
    words_a_second: float
    least_seconds: float  # of any job: on a GPU, few sentences take as many launches as many
    start_seconds: float  # to start the device, and move the tables there

    def seconds(self, words: int) -> float:
        return max(self.least_seconds, words / self.words_a_second)


def words_of(segments: Sequence[Segment]) -> int:
    return sum(map(len, segments)) + len(segments)


def best_totals(engine: Engine, segments: Sequence[Segment], size: int = 0) -> Array:
    totals = np.full(len(segments), -np.inf)
    for numbers, found in engine.stream(segments, size, lambda *both: both):
        np.maximum.at(totals, np.array(numbers)[found.sentences], found.totals)
    return totals


def differing(expected: Array, found: Array) -> Array:
    """Where two devices' totals differ by more than half precision can explain."""
    return ~np.isclose(found, expected, rtol=1e-3, atol=1e-2)


def timed(engine: Engine, segments: Sequence[Segment], size: int) -> tuple[float, float]:
    """Words a second, and the seconds of a few sentences. The sample grows until it fills the
    threads or the device, so a slow model is measured as briefly as a fast one."""
    count, times = _FIRST_SAMPLE, list[float]()
    while True:
        sample, clock = _sample(segments, count), time.perf_counter()
        best_totals(engine, sample, size)
        times.append(time.perf_counter() - clock)
        if count >= len(segments) or times[-1] > max(_ENOUGH_SECONDS, 3 * times[0]):
            return words_of(sample) / times[-1], times[0]
        count *= _GROWTH


def _sample(segments: Sequence[Segment], count: int) -> list[Segment]:
    count = min(count, len(segments))
    return [segments[number * len(segments) // count] for number in range(count)]


class Placer:
    """Chooses for an engine whose runtime is undecided. `build` makes that engine elsewhere."""

    def __init__(self, build: Callable[[Runtime], Engine]) -> None:
        self._build, self._lock = build, threading.Lock()
        self._engines: dict[str, Engine | None] = {}  # None if it can't be started
        self._speeds: dict[tuple[bool, bool], Speeds | None] = {}  # by the kind of job
        self._words, self._logged = 0, ""

    def engine_for(self, home: Engine, segments: Sequence[Segment], size: int) -> Engine:
        """`home`, which runs on the CPU, or an engine with its weights on a GPU."""
        words = words_of(segments)
        with self._lock:
            self._words += words
            speeds = self._known_speeds(home, segments, size)
            if not speeds or not words:
                return home

            def seconds(place: str) -> float:
                # All the jobs so far share the cost of starting, so many short ones repay it.
                started = place == _CPU or place in self._engines
                start = 0 if started else speeds[place].start_seconds * words / self._words
                return start + speeds[place].seconds(words)

            place = min(speeds, key=seconds)
            engine = None if place == _CPU else self._started(place, home.runtime.threads)
            self._log(engine.runtime if engine else Runtime(threads=home.runtime.threads), speeds)
        if engine is None:
            return home
        same = np.array_equal(engine.system.weights, home.system.weights)
        return engine if same else engine.with_weights(home.system.weights)

    def _known_speeds(
        self, home: Engine, segments: Sequence[Segment], size: int
    ) -> dict[str, Speed]:
        places = ["compiled"] * home.uses_tensors + ["torch"] * (home.runtime.auto_with == "auto")
        if not places:
            return {}
        short = [segment for segment in segments if len(segment) <= MOST_SEGMENT_TOKENS]
        enough = words_of(short) >= _FEWEST_WORDS
        kind, model = (size > 1, words_of(short) >= _LONG_JOB_WORDS), home.model
        if kind not in self._speeds or (enough and self._speeds[kind] is None):
            # Weights hardly change the speed, so tuning and its result share a measurement.
            parts = {name: part.digest() for name, part in model.parts.items()}
            features = [spec.kind for spec in model.final_features()]
            job = [parts, features, asdict(home.search), home.runtime.threads, kind, places]
            measure = partial(self._measure, places, home.runtime.threads, short, size)
            self._speeds[kind] = kept_speeds(job, measure if enough else None)
        return {
            place: Speed(*numbers)
            for place, numbers in (self._speeds[kind] or {}).items()
            if numbers and self._engines.get(place, True)
        }

    def _measure(self, places: list[str], threads: int, text: list[Segment], size: int) -> Speeds:
        log.info("Timing this model on the CPU and the GPU, once for this machine.")
        on_cpu, few = self._build(Runtime(threads=threads)), _sample(text, _FIRST_SAMPLE)
        expected = best_totals(on_cpu, few, size)  # it loads the kernels
        speeds: Speeds = {_CPU: [*timed(on_cpu, text, size), 0.0]} | dict.fromkeys(places)
        start = 0.0  # the first place pays for PyTorch's import, which any place would have to
        for place in places:
            clock = time.perf_counter()
            try:
                if (engine := self._started(place, threads)) is None:
                    continue
                # Rounding can tip the pruning of one sentence, but not of several.
                if differing(expected, best_totals(engine, few, size)).sum() > 1:
                    raise HpbgpuError("its scores are not the CPU's. Run hpbgpu doctor.")
                start = max(start, time.perf_counter() - clock)
                speeds[place] = [*timed(engine, text, size), start]
            except (HpbgpuError, RuntimeError, TypeError) as error:
                log.warning("backend=%s failed on the GPU: %s", place, gpus.first_line(error))
        # Each engine holds its tables on the device, so only the fastest stays.
        fastest = max(speeds, key=lambda place: (speeds[place] or [0])[0])
        self._engines = {place: self._engines[place] for place in places if place == fastest}
        return speeds

    def _started(self, place: str, threads: int) -> Engine | None:
        if place not in self._engines:
            gpu = gpus.usable_gpu()
            self._engines[place] = self._build(Runtime(gpu, place, threads)) if gpu else None
        return self._engines[place]

    def _log(self, runtime: Runtime, speeds: dict[str, Speed]) -> None:
        if str(runtime) != self._logged:
            self._logged = str(runtime)
            rates = (
                f"{speed.words_a_second:,.0f} on the "
                + ("CPU" if place == _CPU else f"GPU with backend={place}")
                for place, speed in speeds.items()
            )
            log.info("device=auto chose %s. Words a second: %s.", runtime, ", ".join(rates))
