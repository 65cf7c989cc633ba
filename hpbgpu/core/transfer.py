"""All traffic between the host and a torch device. Importing this module imports torch."""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from typing import Any, TypeVar

import torch
from torch import Tensor

from hpbgpu.core.arrays import Array
from hpbgpu.core.hashing import MULTIPLIER, PILOT_MULTIPLIER

Value = TypeVar("Value")


class Transfer:
    """Moves arrays to and from one device.

    Uploads never wait for the device; a download is the only synchronisation.
    """

    def __init__(self, device: str) -> None:
        self.device = torch.device(device)
        self._pinned = self.device.type == "cuda"
        self._resident: dict[Any, Any] = {}
        self._lock = threading.RLock()
        self._local = threading.local()

    def upload(self, array: Array) -> Tensor:
        host = torch.from_numpy(array)
        if self._pinned:  # torch keeps a pool of pinned buffers, and knows when one is free
            host = host.pin_memory()
        return host.to(self.device, non_blocking=True)

    def download(self, tensor: Tensor) -> Array:
        if not self._pinned:
            return tensor.numpy()
        host = torch.empty(tensor.shape, dtype=tensor.dtype, pin_memory=True)
        host.copy_(tensor, non_blocking=True)
        torch.cuda.current_stream(self.device).synchronize()
        return host.numpy()

    def resident(self, owner: Any, make: Callable[[torch.device], Value]) -> Value:
        """A table that moves to the device once and stays there."""
        with self._lock:
            if owner not in self._resident:
                self._resident[owner] = make(self.device)
                if self._pinned:  # other threads read it from their own streams
                    torch.cuda.current_stream(self.device).synchronize()
            value: Value = self._resident[owner]
            return value

    @contextmanager
    def batch(self) -> Iterator[None]:
        """Surrounds one batch's work. Each thread has its own stream, so batches overlap."""
        stream: Any = nullcontext()
        if self._pinned:
            if not hasattr(self._local, "stream"):
                self._local.stream = torch.cuda.Stream(self.device)
            stream = torch.cuda.stream(self._local.stream)
        try:
            with stream, torch.no_grad(), torch_threads(1):
                yield
        except torch.OutOfMemoryError as error:
            raise MemoryError(f"{self.device} is out of memory") from error


_threads_lock = threading.Lock()
_callers_threads: list[int] = []  # one entry for each `torch_threads` under way


@contextmanager
def torch_threads(count: int) -> Iterator[None]:
    """Set PyTorch's thread count for a while.

    The setting also reaches new threads, so overlapping callers all restore what the first found.
    """
    with _threads_lock:
        current = torch.get_num_threads()
        _callers_threads.append(_callers_threads[0] if _callers_threads else current)
        torch.set_num_threads(count)
    try:
        yield
    finally:
        with _threads_lock:
            torch.set_num_threads(_callers_threads.pop())


def rows(table: Tensor, index: Tensor) -> Tensor:
    """`table[index]`; `index_select` is several times faster on a CPU."""
    return table.index_select(0, index.reshape(-1)).view(*index.shape, *table.shape[1:])


def mix(state: Tensor, value: Tensor) -> Tensor:
    """The twin of `hashing.mix`."""
    state = (state ^ value) * MULTIPLIER
    return (state ^ ((state >> 29) & 0x7FFFFFFFF)) * PILOT_MULTIPLIER + 1


def _scaled(hashed: Tensor, size: int) -> Tensor:
    return (hashed >> 32).bitwise_and_(0xFFFFFFFF).mul_(size).bitwise_right_shift_(32)


def look_up(pilots: Tensor, slots: Tensor, keys: Tensor) -> Tensor:
    """The payloads of `keys` in a perfect hash table, and 0 for keys that it lacks."""
    hashed = keys * MULTIPLIER
    pilot = rows(pilots, _scaled(hashed, len(pilots))).long().mul_(MULTIPLIER)
    found = rows(slots, _scaled(pilot.bitwise_xor_(hashed).mul_(PILOT_MULTIPLIER), len(slots)))
    return found[..., 1] * (found[..., 0] == keys)
