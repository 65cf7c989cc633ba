"""A stand-in for a CUDA device, with real values.

Its tensors are CPU tensors whose storage has a mark. It refuses what a GPU would: mixing them
with the host's, `.numpy()` on them, and reading a queued download before its stream is
synchronised. It also refuses float64, which Apple's GPUs lack. Its autocast follows CUDA's lists.
"""

from __future__ import annotations

import threading
from collections import Counter
from contextlib import contextmanager, nullcontext
from types import SimpleNamespace

import pytest
import torch
from torch.optim import Optimizer
from torch.overrides import TorchFunctionMode

from hpbgpu.core import fusion
from hpbgpu.core.parallel import gpus

DEVICE, HOST = torch.device("cuda:0"), torch.device("cpu")
_PLACE = {"device": DEVICE, "is_cuda": True, "is_cpu": False}
# These make the host wait, for a value or for a shape that depends on values.
_READS = {"item", "tolist", "__bool__", "__int__", "__float__", "__index__"}
_WAITS = _READS | {"nonzero", "unique", "masked_select", "bincount", "repeat_interleave"}
# CUDA's autocast takes these in float32, and the CPU's does not.
_FULL_PRECISION = {"softmax", "log_softmax", "layer_norm", "sum", "cumsum", "log", "exp", "pow"}
_ANYWHERE = {"__set__", "_has_compatible_shallow_copy_type", "_parse_to"}


def _has(tensor, mark):
    return getattr(tensor.untyped_storage(), mark, False)


def _marked(tensor, mark="on_gpu"):
    setattr(tensor.untyped_storage(), mark, True)
    return tensor


def _tensors(values):
    for value in values:
        if isinstance(value, torch.Tensor):
            yield value
        elif isinstance(value, list | tuple):
            yield from _tensors(value)


class _Mode(TorchFunctionMode):
    def __init__(self, gpu):
        super().__init__()
        self.gpu = gpu

    def __torch_function__(self, function, types, args=(), kwargs=None):
        name, kwargs, gpu = function.__name__, dict(kwargs or {}), self.gpu
        if name == "__get__" and function.__self__.__name__ in _PLACE:
            return (
                _PLACE[function.__self__.__name__] if _has(args[0], "on_gpu") else function(*args)
            )
        if name in _ANYWHERE:
            return function(*args, **kwargs)
        if name in ("to", "cpu"):
            return self._to(args[0], *(args[1:] if name == "to" else [HOST]), **kwargs)
        if name == "pin_memory":
            return _marked(args[0].clone(), "pinned")
        if name == "copy_":
            self._copying(args[1], args[0], kwargs.get("non_blocking", False))
            return function(*args)

        given = list(_tensors([*args, *kwargs.values()]))
        there = [_has(tensor, "on_gpu") for tensor in given]
        assert not any(_has(tensor, "queued") for tensor in given), f"{name} before synchronising"
        if any(there):
            assert name not in ("numpy", "__array__"), "a GPU's tensor has no array"
            on_host = (t for t, is_there in zip(given, there, strict=True) if not is_there)
            assert not any(tensor.dim() for tensor in on_host), f"{name} mixes devices"
            masks = name in ("__getitem__", "__setitem__") and any(
                tensor.dtype == torch.bool for tensor in _tensors(args[1:2])
            )
            gpu.counts["waits"] += (
                (name in _WAITS and "output_size" not in kwargs) or masks or name == "new_tensor"
            )
            gpu.counts["calls"] += name != "__get__"
            gpu.before(name, given)
            if name in _FULL_PRECISION and torch.is_autocast_enabled("cpu"):
                args = [args[0].float() if args[0].dtype == torch.float16 else args[0], *args[1:]]
        pinned, device, onto = kwargs.pop("pin_memory", False), kwargs.get("device"), any(there)
        if device is not None and (onto := torch.device(device).type == "cuda"):
            kwargs["device"] = HOST
            gpu.counts["waits"] += name in ("tensor", "as_tensor")
        result = function(*args, **kwargs)
        for tensor in _tensors([result]) if onto or pinned else ():
            assert tensor.dtype != torch.float64, f"{name} makes float64"
            _marked(tensor, "pinned" if pinned else "on_gpu")
        return result

    def _to(self, tensor, *args, copy=False, **kwargs):
        device, dtype, non_blocking, _ = torch._C._nn._parse_to(*args, **kwargs)
        there = onto = _has(tensor, "on_gpu")
        if args and isinstance(args[0], torch.Tensor):
            onto = _has(args[0], "on_gpu")
        elif device is not None:
            onto = device.type == "cuda"
        result = tensor.to(dtype or tensor.dtype, copy=copy or onto != there)
        if onto:
            assert result.dtype != torch.float64, "a copy makes float64"
            _marked(result)
        self._copying(tensor, result, non_blocking)
        return result

    def _copying(self, source, target, non_blocking):
        gpu, up = self.gpu, _has(target, "on_gpu")
        if up == _has(source, "on_gpu"):
            return
        gpu.before("upload" if up else "download", [source])
        queued = non_blocking and _has(source if up else target, "pinned")
        gpu.counts["waits"] += not queued
        if up:
            gpu.counts["bytes up" if queued else "bytes moved"] += source.nbytes
        else:
            gpu.counts.update({"downloads": 1, "bytes down": source.nbytes})
            if non_blocking:
                gpu.queue().append(_marked(target, "queued").untyped_storage())


class Gpu:
    """`counts` has its calls, waits, downloads and streams, and the bytes of its queued and its
    blocking uploads. A test may set `before(name, tensors)`, to watch an operation or fail it."""

    def __init__(self):
        self.counts, self._local = Counter(), threading.local()
        self.before = lambda name, tensors: None

    def new_stream(self, device):
        self.counts["streams"] += 1
        return self

    def queue(self):
        """The downloads on this thread's stream."""
        return vars(self._local).setdefault("queue", [])

    def synchronize(self):
        self.counts["waits"] += 1
        while self.queue():
            self.queue().pop().queued = False


@contextmanager
def stand_in(half=False, memory=8 * 10**9):
    """Gives this process a `cuda:0`, in new threads too. Autocast takes effect only with `half`,
    and so without it results are the CPU's to the last bit."""
    import torch._dynamo  # optimisers import it late, and it must not see the patches

    gpu, run, autocast, scaler = Gpu(), threading.Thread.run, torch.autocast, torch.amp.GradScaler
    group = Optimizer._group_tensors_by_device_and_dtype

    def run_in_mode(thread):
        with _Mode(gpu):
            run(thread)

    def groups(*args, **kwargs):
        """It is C++, which sees the real device."""
        return {
            (next(_tensors(lists[0])).device, dtype): lists
            for (_, dtype), lists in group(*args, **kwargs).items()
        }

    card = SimpleNamespace(name="a stand-in", total_memory=memory)
    with pytest.MonkeyPatch.context() as patch:
        for name, replacement in {
            "Stream": gpu.new_stream,
            "stream": nullcontext,
            "current_stream": lambda device: gpu,
            "get_device_properties": lambda device: card,
            "get_rng_state": lambda device: None,  # it draws the CPU's random numbers
            "set_rng_state": lambda state, device: None,
        }.items():
            patch.setattr(torch.cuda, name, replacement)
        patch.setattr(fusion, "EAGER_CALLS", float("inf"))
        patch.setattr(gpus, "may_have_gpu", lambda: True)
        patch.setattr(gpus, "listed_gpus", lambda: [str(DEVICE)])
        patch.setattr(torch, "autocast", lambda _, dtype: autocast("cpu", dtype, enabled=half))
        patch.setattr(torch.amp, "GradScaler", lambda enabled: scaler("cpu", enabled=enabled))
        patch.setattr(Optimizer, "_group_tensors_by_device_and_dtype", staticmethod(groups))
        patch.setattr(threading.Thread, "run", run_in_mode)
        patch.setattr(torch.backends.mkldnn, "enabled", not half)  # it has no float16 LSTM
        patch.setattr(torch.backends.cudnn, "is_acceptable", lambda tensor: False)
        with _Mode(gpu):
            yield gpu
