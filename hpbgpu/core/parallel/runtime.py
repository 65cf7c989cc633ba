"""Choosing the device and the backend without importing torch, which takes seconds."""

from __future__ import annotations

import ctypes
import re
import sys
from dataclasses import dataclass

from hpbgpu.core.errors import HpbgpuError
from hpbgpu.core.parallel.workers import Workers, available_cores


@dataclass(frozen=True)
class Runtime:
    """Where work runs. `choose_runtime` resolves the `auto` settings into one."""

    device: str = "cpu"
    backend: str = "compiled"
    threads: int = 1

    @property
    def workers(self) -> Workers:
        return Workers(self.threads)

    def __str__(self) -> str:
        return f"device={self.device} backend={self.backend} threads={self.threads}"


def driver_gpus() -> int:
    """How many GPUs the CUDA driver sees."""
    try:
        driver = ctypes.CDLL("nvcuda.dll" if sys.platform == "win32" else "libcuda.so.1")
    except OSError:
        return 0
    count = ctypes.c_int(0)
    failed = driver.cuInit(0) or driver.cuDeviceGetCount(ctypes.byref(count))
    return 0 if failed else count.value


def usable_gpus() -> int:
    if not driver_gpus():
        return 0
    import torch

    return torch.cuda.device_count() if torch.cuda.is_available() else 0


def choose_runtime(device: str = "auto", backend: str = "auto", threads: int = 0) -> Runtime:
    match = re.fullmatch(r"auto|cpu|cuda(?::(\d+))?", device)
    if not match:
        raise HpbgpuError(f"device={device} is not known. Use auto, cpu, cuda or cuda:N.")
    if backend not in ("auto", "compiled", "torch"):
        raise HpbgpuError(f"backend={backend} is not known. Use auto, compiled or torch.")
    if threads < 0:
        raise HpbgpuError(f"threads={threads} is negative. Use 0 for all cores.")
    if device == "auto":
        device = "cuda" if usable_gpus() else "cpu"
    elif device != "cpu" and int(match[1] or 0) >= (gpus := usable_gpus()):
        found = f"only {gpus} GPUs were found" if gpus else "no GPU was found"
        if not gpus and driver_gpus():
            found = "this build of PyTorch has no CUDA support"
        raise HpbgpuError(f"device={device} was asked for, but {found}. Use device=cpu or auto.")
    if backend == "auto":
        backend = "compiled" if device == "cpu" else "torch"
    return Runtime(device, backend, threads or available_cores())
