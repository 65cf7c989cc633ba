"""The facts about a machine that a bug report needs."""

from __future__ import annotations

import platform
from importlib import metadata

import torch

from hpbgpu import __version__
from hpbgpu.core.jit import processor
from hpbgpu.core.memory import allowed_memory, shown_size
from hpbgpu.core.parallel import gpus
from hpbgpu.core.parallel.workers import available_cores
from hpbgpu.core.transfer import device_memory

_PACKAGES = "numpy", "numba", "sil-thot", "hydra-core"


def describe_machine() -> list[str]:
    build = gpus.torch_build()
    kinds = {"CUDA": build.get("cuda"), "ROCm": build.get("hip")}
    built_for = "".join(f" for {name} {release}" for name, release in kinds.items() if release)
    return [
        f"hpbgpu {__version__}, Python {platform.python_version()}, {platform.platform()}",
        ", ".join([f"torch {torch.__version__}{built_for}", *map(_installed, _PACKAGES)]),
        f"cpu: {processor()}, {available_cores()} cores, {shown_size(allowed_memory())}",
        *(list(map(_gpu, gpus.listed_gpus())) or [f"cuda: {gpus.why_unusable('cuda')}"]),
    ]


def _installed(package: str) -> str:
    try:
        return f"{package} {metadata.version(package)}"
    except metadata.PackageNotFoundError:
        return f"no {package}"


def _gpu(device: str) -> str:
    if fault := gpus.fault_of(device):
        return f"{device}: PyTorch can't use it ({fault})"
    name = "Apple's GPU" if device == "mps" else torch.cuda.get_device_properties(device).name
    return f"{device}: {name}, {shown_size(device_memory(torch.device(device)))}"
