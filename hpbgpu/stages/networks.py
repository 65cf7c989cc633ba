"""Where a network trains, and how its stage is cached.

A GPU rounds differently and draws other random numbers, so its stages have keys of their own.
"""

from __future__ import annotations

import os
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

from filelock import FileLock, Timeout

from hpbgpu.core.errors import HpbgpuError
from hpbgpu.core.parallel import gpus
from hpbgpu.core.parallel.speeds import Speeds, kept_speeds
from hpbgpu.core.parts import Part
from hpbgpu.core.progress import log
from hpbgpu.stages.cache import Stages

if TYPE_CHECKING:
    import torch

    from hpbgpu.neural.fitting import Fitter

    MakeFitter = Callable[[torch.device], Fitter[Any]]

_CHECKPOINT = "checkpoint.pt"


def with_device(inputs: Sequence[Any], device: str) -> list[Any]:
    """A stage's inputs, with the kind of device unless that is the CPU."""
    return [*inputs] if device == "cpu" else [*inputs, {"device": device.partition(":")[0]}]


def network_stage(
    stages: Stages, name: str, inputs: Sequence[Any], device: str, fit: Callable[[Path], Part]
) -> Part:
    """`fit` gets its checkpoint's path. It goes on from a run that another device left off."""

    def build(scratch: Path) -> Part:
        checkpoint = scratch / _CHECKPOINT
        for kind in ("cpu", *gpus.KINDS):
            other = stages.folder(name, with_device(inputs, kind))
            left = other.with_suffix(".scratch") / _CHECKPOINT
            if left.exists() and not checkpoint.exists():
                # A run that holds the lock is still at work.
                with suppress(Timeout), FileLock(other.with_suffix(".lock"), timeout=0):
                    os.replace(left, checkpoint)
                    log.info("%s: going on from the epochs that were trained on %s.", name, kind)
        return fit(checkpoint)

    return stages.run(name, with_device(inputs, device), build)


def faster_device(stages: Stages, name: str, inputs: Sequence[Any], make: MakeFitter) -> str:
    """For `device=auto`: the device whose result is cached, or else the one with faster steps."""
    for kind in ("cpu", *gpus.KINDS):
        if stages.folder(name, with_device(inputs, kind)).exists():
            return kind
    if (gpu := gpus.usable_gpu()) is None:
        return "cpu"
    job = stages.folder(name, inputs).name
    seconds = kept_speeds(job, lambda: _step_seconds(make, gpu)) or {}
    if not (seconds.get("cpu") and seconds.get("gpu")):
        log.info("%s: training on cpu, as a trial on %s failed.", name, gpu)
        return "cpu"
    device = gpu if seconds["gpu"] < seconds["cpu"] else "cpu"
    log.info(
        "%s: training on %s. A step takes %.1f ms on cpu, and %.1f ms on %s.",
        *(name, device, 1e3 * seconds["cpu"], 1e3 * seconds["gpu"], gpu),
    )
    return device


def _step_seconds(make: MakeFitter, gpu: str) -> Speeds:
    import torch

    from hpbgpu.neural.fitting import repeatable

    with repeatable(0):
        fitter = make(torch.device("cpu"))
        seconds: Speeds = {"cpu": fitter.step_seconds(), "gpu": None}
    try:
        with repeatable(0, gpu):
            fitter.move_to(torch.device(gpu))
            seconds["gpu"] = fitter.step_seconds()
    except (HpbgpuError, RuntimeError, TypeError) as error:  # as for an operation that it lacks
        log.warning("A training step failed on %s: %s", gpu, gpus.first_line(error))
    return seconds
