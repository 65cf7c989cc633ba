"""Decoding and training on each device, timed and compared with the CPU."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import torch

from hpbgpu.core.arrays import Array
from hpbgpu.core.parallel.gpus import first_line
from hpbgpu.core.parallel.runtime import Runtime
from hpbgpu.core.progress import log
from hpbgpu.doctor.samples import made_up_pairs
from hpbgpu.neural.fitting import repeatable
from hpbgpu.rescoring.network import SequenceNetwork
from hpbgpu.rescoring.training import SequenceTrainer
from hpbgpu.search.protocols import Segment
from hpbgpu.settings.features import SequenceSettings
from hpbgpu.text.vocabulary import RESERVED
from hpbgpu.translation.engine import Engine
from hpbgpu.translation.placement import best_totals, differing, words_of

_PAIRS, _WORDS = 2_500, 2_000  # enough for minibatches of the usual size
_COMPARED_STEPS = 3

# A trial gives its seconds, and the values that must equal the CPU's.
Trial = Callable[[], tuple[float, Array]]


class Check(NamedTuple):
    job: str
    where: str
    speed: str
    result: str
    passed: bool


def decoding_checks(
    engine: Engine, segments: Sequence[Segment], places: Sequence[Runtime]
) -> Iterator[Check]:
    """`engine` runs the compiled kernels. Totals are compared, as tied translations may differ."""

    def trial(runtime: Runtime) -> tuple[float, Array]:
        there = Engine(engine.model, engine.system, engine.search, runtime)
        best_totals(there, segments[:2])  # loads the kernels, and moves the tables
        clock = time.perf_counter()
        totals = best_totals(there, segments)
        return time.perf_counter() - clock, totals

    words = words_of(segments)
    trials = {f"{r.device}, {r.backend}": partial(trial, r) for r in (engine.runtime, *places)}
    return _compared("decoding", trials, "lines", lambda time: f"{words / time:,.0f} words/s")


def training_checks(devices: Sequence[str]) -> Iterator[Check]:
    """Steps of the second pass's network at its usual size. It has no dropout here, since each
    device draws other random numbers."""
    bitext, settings = made_up_pairs(_PAIRS, _WORDS), SequenceSettings()
    words = np.arange(RESERVED + _WORDS)
    rows = words, words % settings.classes

    def trial(device: str) -> tuple[float, Array]:
        with repeatable(settings.seed, device):
            network, random = SequenceNetwork(rows, rows, settings.hidden), np.random.default_rng(0)
            trainer = SequenceTrainer(network, bitext, "forward", settings, torch.device(device))
            groups = trainer.epoch_groups(random)[:_COMPARED_STEPS]
            losses = [float(trainer.step(b)) for b in trainer.training_batches(groups, random)]
            return trainer.step_seconds(), np.array(losses)

    trials = {f"{device}, torch": partial(trial, device) for device in ("cpu", *devices)}
    return _compared("training", trials, "losses", lambda time: f"{1e3 * time:,.1f} ms a step")


def _compared(
    job: str, trials: Mapping[str, Trial], unit: str, speed: Callable[[float], str]
) -> Iterator[Check]:
    """The first trial is the reference. A failure is a finding, and the next trial still runs."""
    reference: tuple[float, Array] | None = None
    for where, trial in trials.items():
        log.info("Trying %s on %s …", job, where)
        try:
            seconds, values = trial()
        except Exception as error:
            yield Check(
                job, where, "", f"FAILED: {type(error).__name__}: {first_line(error)}", False
            )
            if reference is None:
                return
            continue
        if reference is None:
            reference = seconds, values
            yield Check(job, where, speed(seconds), "the reference", True)
            continue
        wrong, gap = int(differing(reference[1], values).sum()), abs(values - reference[1]).max()
        result = f"MISMATCH in {wrong} of" if wrong else "the same in all"
        result += f" {len(values)} {unit}; the largest gap is {gap:.1g}"
        yield Check(
            job, where, f"{speed(seconds)}, {reference[0] / seconds:.2f}×", result, not wrong
        )
