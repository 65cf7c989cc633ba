"""Finding GPUs. PyTorch takes seconds to import, so it is asked only if there may be one.

PyTorch calls AMD's cards `cuda` too, and Apple's `mps`.
"""

from __future__ import annotations

import ctypes
import os
import platform
import re
import runpy
import sys
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from hpbgpu.core.progress import log

KINDS = "cuda", "mps"
# On Apple's GPUs, older releases of PyTorch lack the networks' bags of embeddings or 64-bit random
# numbers, and refuse the search's 64-bit scatters or silently cut them to 32 bits.
_MPS_RELEASE = 2, 13


@cache
def torch_build() -> dict[str, Any]:
    """PyTorch's `__version__`, and the `cuda` or `hip` release that it was built for."""
    spec = find_spec("torch")
    if spec is None or spec.origin is None:
        return {}
    names = runpy.run_path(str(Path(spec.origin).with_name("version.py")))
    return {name: names.get(name) for name in ("__version__", "cuda", "hip")}


def driver_gpus() -> int:
    """How many GPUs NVIDIA's driver sees."""
    try:
        driver = ctypes.CDLL("nvcuda.dll" if sys.platform == "win32" else "libcuda.so.1")
    except OSError:
        return 0
    count = ctypes.c_int(0)
    failed = driver.cuInit(0) or driver.cuDeviceGetCount(ctypes.byref(count))
    return 0 if failed else count.value


def may_have_gpu() -> bool:
    """Whether there is a driver, and a build of PyTorch for it."""
    if sys.platform == "darwin":
        return platform.machine() == "arm64"
    if driver_gpus() and torch_build().get("cuda"):
        return True
    # ROCm's driver on Linux, and under WSL. Windows has no such file to look for.
    has_driver = sys.platform == "win32" or any(Path(f"/dev/{n}").exists() for n in ("kfd", "dxg"))
    return has_driver and bool(torch_build().get("hip"))


def listed_gpus() -> list[str]:
    """The devices that PyTorch lists. It may have no code for some of them."""
    import torch

    if torch.cuda.is_available():
        return [f"cuda:{number}" for number in range(torch.cuda.device_count())]
    return ["mps"] if torch.backends.mps.is_available() else []


def fault_of(device: str) -> str | None:
    """Why PyTorch can't compute there, as on a card that is too old for its build."""
    import torch

    release = re.findall(r"\d+", torch_build().get("__version__") or "")[:2]
    if device == "mps" and tuple(map(int, release)) < _MPS_RELEASE:
        return f"it needs PyTorch {'.'.join(map(str, _MPS_RELEASE))} or later"
    # cuBLAS, and so cuDNN's LSTM, repeats its results only with workspaces of a fixed size. This
    # must be set before the first product on a GPU, which is the one below.
    os.environ.setdefault("CUBLAS_WORKSPACE_CONFIG", ":4096:8")
    try:
        ones = torch.ones((2, 2), device=device)
        total = float((ones @ ones).sum())
    except RuntimeError as error:
        return first_line(error)
    return None if total == 8 else "it gives wrong sums"


def usable_gpu() -> str | None:
    """The first GPU that works."""
    listed = listed_gpus() if may_have_gpu() else []
    for device in sorted(listed, key=lambda device: device != _first_choice()):
        if (fault := fault_of(device)) is None:
            return device
        log.warning("PyTorch can't use %s: %s", device, fault)
    return None


def why_unusable(device: str) -> str | None:
    """For a GPU that the user names. PyTorch is asked whatever the drivers seem to be."""
    listed = listed_gpus()
    if (meant := _first_choice() if device == "cuda" else device) in listed:
        fault = fault_of(meant)
        return fault and f"PyTorch can't use it ({fault})"
    if listed:
        return f"PyTorch finds only {', '.join(listed)}"
    if device == "mps" or not driver_gpus():
        return "no GPU was found"
    if built_for := torch_build().get("cuda"):
        return f"PyTorch can't start CUDA {built_for}, for which the driver may be too old"
    return "this build of PyTorch has no CUDA support"


def _first_choice() -> str:
    """Under torchrun each process has a GPU of its own, and must not take memory on the others."""
    return f"cuda:{os.environ.get('LOCAL_RANK', 0) if 'TORCHELASTIC_RUN_ID' in os.environ else 0}"


def first_line(error: BaseException) -> str:
    """CUDA's errors go on with advice on debugging."""
    return str(error).strip().partition("\n")[0] or type(error).__name__
