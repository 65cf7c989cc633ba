"""The processes that `torchrun` starts. The first runs the command, and the others help it.

They wait for its calls on a store, as a collective would give up during a long stage.
"""

from __future__ import annotations

import os
import pickle
import socket
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from datetime import timedelta
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

from hpbgpu.core.errors import HpbgpuError
from hpbgpu.core.memory import within
from hpbgpu.core.parallel.payloads import Payload

if TYPE_CHECKING:
    import torch

Result = TypeVar("Result")

_JOINING, _LEAVING, _PATIENCE = timedelta(minutes=10), timedelta(seconds=30), timedelta(days=20)


class ProcessGroup:
    folder: Path | None = None  # shared storage, for calls that carry much

    def __init__(self, device: str) -> None:
        import torch
        import torch.distributed as distributed

        self.rank, self.size = int(os.environ["RANK"]), int(os.environ["WORLD_SIZE"])
        local_gpu = f"cuda:{os.environ.get('LOCAL_RANK', 0)}"
        device = local_gpu if device.startswith("cuda") else "cpu"  # no collectives run on mps
        self.device = torch.device(device)
        self._calls = self._results = 0
        if device != "cpu":
            torch.cuda.set_device(self.device)
        attempt = os.environ.get("TORCHELASTIC_RESTART_COUNT", 0)
        try:
            self._store = distributed.PrefixStore(f"hpbgpu/{attempt}", self._open_store())
            backend = "gloo" if device == "cpu" else "cpu:gloo,cuda:nccl"
            distributed.init_process_group(
                backend, store=self._store, rank=self.rank, world_size=self.size
            )
        except (OSError, RuntimeError) as error:
            raise HpbgpuError(
                f"The processes of torchrun could not reach each other ({error}). "
                "Check its --master-addr or --rdzv-endpoint."
            ) from error

    def _open_store(self) -> Any:
        """The processes' key-value store: torchrun's if it shares one, or else a new one.

        A new one listens on the named address alone.
        """
        from torch.distributed import TCPStore

        host, port = os.environ["MASTER_ADDR"], int(os.environ["MASTER_PORT"])
        if self.rank or os.environ.get("TORCHELASTIC_USE_AGENT_STORE") == "True":
            return TCPStore(host, port, timeout=_JOINING)
        family = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)[0][0]
        listener = socket.create_server((host, port), family=family).detach()
        return TCPStore(host, port, is_master=True, timeout=_JOINING, master_listen_fd=listener)

    @contextmanager
    def leading(self) -> Iterator[None]:
        """Surrounds the first process's command. At its end, the other processes stop serving."""
        try:
            yield
        finally:
            with suppress(RuntimeError):  # after an error they may be stopped, or in mid-step
                self._send(None, _LEAVING)

    def call(self, work: Callable[[ProcessGroup], object]) -> None:
        """Have the others start on `work`, and return once they have it."""
        payload = Payload.of(work, self.folder)
        self._send(payload, _JOINING)
        payload.discard()

    def _send(self, payload: Payload | None, limit: timedelta) -> None:
        self._calls += 1
        self._store.set(f"call/{self._calls}", pickle.dumps(payload))  # type: ignore[arg-type]
        self._store.wait([f"taken/{self._calls}/{rank}" for rank in range(1, self.size)], limit)

    def serve(self, budget: int) -> None:
        """In every process but the first: run the first one's calls until it finishes."""
        while True:
            self._calls += 1
            self._store.wait([f"call/{self._calls}"], _PATIENCE)
            payload = pickle.loads(self._store.get(f"call/{self._calls}"))
            work = None if payload is None else payload.open()
            self._store.set(f"taken/{self._calls}/{self.rank}", "")
            if work is None:
                return
            with within(budget):
                work(self)

    def from_first(self, compute: Callable[[], Result]) -> Result:
        """Only the first process computes it, so that all have exactly the same."""
        self._results += 1
        key = f"result/{self._results}"
        if not self.rank:
            self._store.set(key, pickle.dumps(compute()))  # type: ignore[arg-type]
        self._store.wait([key], _PATIENCE)
        result: Result = pickle.loads(self._store.get(key))
        return result

    def add_up(self, tensors: Iterable[torch.Tensor]) -> None:
        """Replace each by its sum over the processes, in one exchange."""
        import torch

        tensors = list(tensors)
        flat = torch.cat([tensor.reshape(-1) for tensor in tensors])
        torch.distributed.all_reduce(flat)
        sizes = [tensor.numel() for tensor in tensors]
        for tensor, summed in zip(tensors, flat.split(sizes), strict=True):
            tensor.copy_(summed.view_as(tensor))


def under_torchrun() -> bool:
    return "TORCHELASTIC_RUN_ID" in os.environ and int(os.environ.get("WORLD_SIZE", 1)) > 1


@cache
def join_group(device: str) -> ProcessGroup:
    """Join torchrun's processes. It is cached, since a sweep has many runs in one process."""
    return ProcessGroup(device)
