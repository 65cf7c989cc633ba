"""From the settings `device`, `backend` and `threads` to where work runs."""

from __future__ import annotations

import re
from dataclasses import dataclass, field
from typing import Any

from hpbgpu.core.errors import HpbgpuError
from hpbgpu.core.parallel import gpus
from hpbgpu.core.parallel.workers import Workers, available_cores


@dataclass(frozen=True)
class Runtime:
    """Where work runs. `choose_runtime` resolves the `auto` settings into one.

    With `device=auto` on a machine that may have a GPU, it is the CPU, but `undecided`: a job
    that could gain measures both. See `stages/networks.py` and `translation/placement.py`.
    """

    device: str = "cpu"
    backend: str = "compiled"
    threads: int = 1
    undecided: bool = False
    auto_with: str | None = field(default=None, compare=False)  # `backend`, if device was auto

    @property
    def workers(self) -> Workers:
        return Workers(self.threads)

    def gpu_if_any(self) -> str:
        """The device for work that is not measured."""
        return (self.undecided and gpus.usable_gpu()) or self.device

    def __reduce__(self) -> tuple[Any, ...]:
        """A cluster's worker has devices of its own, so it resolves `auto` anew."""
        if self.auto_with:
            return choose_runtime, ("auto", self.auto_with, self.threads)
        return Runtime, (self.device, self.backend, self.threads)

    def __str__(self) -> str:
        if self.undecided:
            return f"device=auto backend={self.auto_with} threads={self.threads}"
        return f"device={self.device} backend={self.backend} threads={self.threads}"


def choose_runtime(device: str = "auto", backend: str = "auto", threads: int = 0) -> Runtime:
    if not re.fullmatch(r"auto|cpu|mps|cuda(:\d+)?", device):
        raise HpbgpuError(f"device={device} is not known. Use auto, cpu, cuda, cuda:N or mps.")
    if backend not in ("auto", "compiled", "torch"):
        raise HpbgpuError(f"backend={backend} is not known. Use auto, compiled or torch.")
    if threads < 0:
        raise HpbgpuError(f"threads={threads} is negative. Use 0 for all cores.")
    threads = threads or available_cores()
    if device == "auto" and backend == "torch":
        return Runtime(gpus.usable_gpu() or "cpu", backend, threads, auto_with=backend)
    if device == "auto":
        return Runtime("cpu", "compiled", threads, gpus.may_have_gpu(), backend)
    if device != "cpu" and (why := gpus.why_unusable(device)):
        raise HpbgpuError(f"device={device} was asked for, but {why}. Use device=cpu or auto.")
    if backend == "auto":
        backend = "compiled" if device == "cpu" else "torch"
    return Runtime(device, backend, threads)
