"""All traffic between the host and a torch device. Importing this module imports torch."""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from typing import Any, TypeVar

import torch
from torch import Tensor

from hpbgpu.core.arrays import Array
from hpbgpu.core.errors import HpbgpuError
from hpbgpu.core.hashing import MULTIPLIER, PILOT_MULTIPLIER

Value = TypeVar("Value")

_BYTES_A_SCALE, _LARGEST_SCALE = 400 * 10**6, 40
_METAL = threading.RLock()  # PyTorch can crash if two threads use Apple's GPU at once


def upload(array: Array, device: torch.device) -> Tensor:
    """On CUDA the copy is queued, so the host prepares its next work while the device is busy."""
    host = torch.from_numpy(array)
    if device.type != "cuda":  # on mps, a queued copy could read the array after it is freed
        return host.to(device)
    # Torch keeps a pool of pinned buffers, and knows when one is free.
    return host.contiguous().pin_memory().to(device, non_blocking=True)


def is_out_of_memory(error: BaseException) -> bool:
    """Apple's backend raises a plain `RuntimeError`, as do CUDA's own libraries."""
    signs = "out of memory", "ALLOC_FAILED"
    return isinstance(error, torch.OutOfMemoryError) or any(sign in str(error) for sign in signs)


class Transfer:
    """Moves arrays to and from one device.

    On CUDA, uploads never wait for the device; a download is the only synchronisation.
    """

    def __init__(self, device: str) -> None:
        self.device = torch.device(device)
        self._streams = self.device.type == "cuda"
        # How many of a CPU's blocks of work the device takes at once: 20 with 8 GB.
        self.scale = min(max(device_memory(self.device) // _BYTES_A_SCALE, 1), _LARGEST_SCALE)
        self._resident: dict[Any, Any] = {}
        self._lock = threading.RLock()
        self._local = threading.local()
        self._idle_streams: list[torch.cuda.Stream] = []

    def upload(self, array: Array) -> Tensor:
        return upload(array, self.device)

    def download(self, tensor: Tensor) -> Array:
        if not self._streams:
            return tensor.cpu().numpy()
        host = torch.empty(tensor.shape, dtype=tensor.dtype, pin_memory=True)
        host.copy_(tensor, non_blocking=True)
        torch.cuda.current_stream(self.device).synchronize()
        return host.numpy()

    def resident(self, owner: Any, make: Callable[[torch.device], Value]) -> Value:
        """A table that moves to the device once and stays there."""
        with self._lock:
            if owner not in self._resident:
                try:
                    self._resident[owner] = make(self.device)
                except RuntimeError as error:
                    if not is_out_of_memory(error):
                        raise
                    raise HpbgpuError(
                        f"The model's tables don't fit in the free memory of {self.device}. "
                        "Use backend=compiled, which keeps most of them on the host, or device=cpu."
                    ) from error
                if self._streams:  # other threads read it from their own streams
                    torch.cuda.current_stream(self.device).synchronize()
            value: Value = self._resident[owner]
            return value

    @contextmanager
    def batch(self) -> Iterator[None]:
        """Surrounds one batch's work. Each batch in flight has its own stream, so they overlap."""
        turn: Any = _METAL if self.device.type == "mps" else self._on_a_stream()
        try:
            with turn, torch.no_grad(), torch_threads(1), cudnn_settings(self.device):
                yield
        except RuntimeError as error:
            if not is_out_of_memory(error):
                raise
            raise MemoryError(f"{self.device} is out of memory") from error

    @contextmanager
    def _on_a_stream(self) -> Iterator[None]:
        """Threads come and go, but streams are used again: PyTorch keeps freed memory and cuBLAS's
        workspace apart for each."""
        if not self._streams or getattr(self._local, "has_stream", False):
            yield
            return
        try:
            stream = self._idle_streams.pop()
        except IndexError:
            stream = torch.cuda.Stream(self.device)
        self._local.has_stream = True
        try:
            with torch.cuda.stream(stream):
                yield
        finally:
            self._local.has_stream = False
            self._idle_streams.append(stream)


def device_memory(device: torch.device) -> int:
    """In bytes; 0 for the CPU."""
    if device.type == "cuda":
        return int(torch.cuda.get_device_properties(device).total_memory)
    return int(torch.mps.recommended_max_memory()) if device.type == "mps" else 0


def half_precision(device: torch.device) -> AbstractContextManager[Any]:
    """On CUDA, products are taken in float16. Softmaxes, norms and losses stay in float32."""
    return torch.autocast("cuda", torch.float16) if device.type == "cuda" else nullcontext()


_cudnn_lock = threading.Lock()
_callers_cudnn: list[tuple[bool, bool]] = []  # one entry for each `cudnn_settings` under way


@contextmanager
def cudnn_settings(device: torch.device) -> Iterator[None]:
    """Turns off two defaults. cuDNN's LSTMs round float32 to ten bits, so a CPU's values would not
    match. Its attention, which the newest cards prefer, builds a plan for each new shape, and every
    step of a beam has one."""
    if device.type != "cuda":
        yield
        return
    with _cudnn_lock:
        found = _set_cudnn(False, False)
        _callers_cudnn.append(_callers_cudnn[0] if _callers_cudnn else found)
    try:
        yield
    finally:
        with _cudnn_lock:
            before = _callers_cudnn.pop()
            if not _callers_cudnn:
                _set_cudnn(*before)


def _set_cudnn(tf32: bool, attention: bool) -> tuple[bool, bool]:
    """Returns what they were."""
    had_tf32, had_attention = False, torch.backends.cuda.cudnn_sdp_enabled()
    # Reading fails if the caller has set a precision for each operation. That choice stays.
    with suppress(RuntimeError):
        had_tf32 = torch.backends.cudnn.allow_tf32
        torch.backends.cudnn.allow_tf32 = tf32
    torch.backends.cuda.enable_cudnn_sdp(attention)
    return had_tf32, had_attention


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
    if index.dim() == 1:
        return table.index_select(0, index)
    return table.index_select(0, index.reshape(-1)).view(*index.shape, *table.shape[1:])


def spread(starts: Tensor, lengths: Tensor, total: int) -> tuple[Tensor, Tensor]:
    """For all of the ranges from `starts` on: each entry's range, and its value.

    With the `total` of the lengths given, the host need not wait for it.
    """
    owner = torch.repeat_interleave(lengths, output_size=total)
    shifts = starts + lengths - lengths.cumsum(0)
    return owner, rows(shifts, owner).add_(torch.arange(total, device=owner.device))


def with_room(table: Tensor, used: int, needed: int) -> Tensor:
    """The twin of `arrays.with_room`."""
    if needed <= len(table):
        return table
    larger = table.new_empty((2 * needed, *table.shape[1:]))
    larger[:used] = table[:used]
    return larger


def mix(state: Tensor, value: Tensor) -> Tensor:
    """The twin of `hashing.mix`."""
    state = (state ^ value) * MULTIPLIER
    return (state ^ ((state >> 29) & 0x7FFFFFFFF)) * PILOT_MULTIPLIER + 1


def _scaled(hashed: Tensor, size: int) -> Tensor:
    return (hashed >> 32).bitwise_and_(0xFFFFFFFF).mul_(size).bitwise_right_shift_(32)


def slots_of(pilots: Tensor, slots: int, keys: Tensor) -> Tensor:
    """The twin of `hashing.slot_of`."""
    hashed = keys * MULTIPLIER
    pilot = rows(pilots, _scaled(hashed, len(pilots))).long().mul_(MULTIPLIER)
    return _scaled(pilot.bitwise_xor_(hashed).mul_(PILOT_MULTIPLIER), slots)


def look_up(pilots: Tensor, slots: Tensor, keys: Tensor) -> Tensor:
    """The payloads of `keys` in a perfect hash table, and 0 for keys that it lacks."""
    found = rows(slots, slots_of(pilots, len(slots), keys))
    return found[..., 1] * (found[..., 0] == keys)
