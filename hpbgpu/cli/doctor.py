"""`hpbgpu doctor`."""

from __future__ import annotations

import tempfile
from dataclasses import dataclass
from itertools import chain, islice
from pathlib import Path
from typing import TYPE_CHECKING

from hpbgpu.cli.streams import input_windows
from hpbgpu.core.errors import HpbgpuError, InputError
from hpbgpu.core.parallel import gpus
from hpbgpu.core.parallel.runtime import Runtime, choose_runtime
from hpbgpu.core.schema import number, setting
from hpbgpu.settings.commands import CommonSettings, model_folder

if TYPE_CHECKING:
    from hpbgpu.doctor.checks import Check
    from hpbgpu.search.protocols import Segment
    from hpbgpu.translation.engine import Engine


@dataclass
class DoctorSettings(CommonSettings):
    input: str | None = setting(None, doc="text for `model`. With none, its words at random")
    lines: int = number(100, 1, doc="the most lines to translate. 2,000 fill a GPU's batch")


SETTINGS = DoctorSettings


def run(settings: DoctorSettings) -> None:
    if settings.input and not settings.model:
        raise HpbgpuError("input= needs a model that can read it. Add model=, or leave it out.")
    from hpbgpu.doctor.checks import decoding_checks, training_checks
    from hpbgpu.doctor.machine import describe_machine
    from hpbgpu.doctor.samples import small_model
    from hpbgpu.translation.engine import Engine

    runtime = choose_runtime(settings.device, settings.backend, settings.threads)
    # First, so that it is there even if a driver brings the process down.
    print("```text", *describe_machine(), sep="\n", flush=True)
    listed = gpus.listed_gpus() if settings.device == "auto" else [runtime.device]
    devices = [device for device in listed if device != "cpu"]
    with tempfile.TemporaryDirectory(prefix="hpbgpu-") as scratch:
        threads = runtime.threads
        folder = model_folder(settings) if settings.model else small_model(Path(scratch), threads)
        engine = Engine.load(folder, Runtime(threads=threads), plugins=settings.plugin_names())
        segments = _segments(engine, settings)
        names = " ".join(spec.name for spec in engine.model.final_features())
        print(f"model: {settings.model or 'a small one'}, with {names}")
        print(f"text: {settings.input or 'made up'}, on {threads} threads\n", flush=True)
        places = [Runtime(device, "torch", threads) for device in ("cpu", *devices)]
        places += [
            Runtime(device, "compiled", threads) for device in devices if engine.uses_tensors
        ]
        places = [place for place in places if settings.backend in ("auto", place.backend)]
        checks = chain(decoding_checks(engine, segments, places), training_checks(devices))
        passed = list(map(_shown, checks))
    print("```")
    if not all(passed):
        raise HpbgpuError(
            f"{passed.count(False)} of {len(passed)} checks failed. Avoid those devices and "
            "backends, and put the block above in a bug report."
        )


def _shown(check: Check) -> bool:
    print(f"{check.job}  {check.where:<17} {check.speed:<26} {check.result}", flush=True)
    return check.passed


def _segments(engine: Engine, settings: DoctorSettings) -> list[Segment]:
    from hpbgpu.doctor.samples import made_up_sentences
    from hpbgpu.search.protocols import Segment
    from hpbgpu.text.vocabulary import RESERVED

    if not settings.input:
        words = engine.system.source.words
        ids = made_up_sentences(settings.lines, len(words) - RESERVED)
        return [Segment([words[word] for word in ids.row(row)]) for row in range(ids.rows)]
    with input_windows(settings.input, settings.encoding) as windows:
        lines = list(islice(chain.from_iterable(windows), settings.lines))
    if not lines:
        raise InputError(settings.input, None, "is empty. Give one sentence a line.")
    return [reading.segment for reading in engine.reader("text").read_all(lines)]
