"""Running tasks on a Dask cluster, through its standard `Executor`.

Dask's scheduler places the tasks, and runs those of a lost worker again.
"""

from __future__ import annotations

import threading
import uuid
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError, Future
from contextlib import contextmanager, suppress
from functools import lru_cache, partial
from pathlib import Path
from typing import Any, TypeVar

from hpbgpu.core.errors import HpbgpuError, installing
from hpbgpu.core.memory import release_freed_memory, within
from hpbgpu.core.parallel.ordered import in_order
from hpbgpu.core.parallel.payloads import Payload, not_shared
from hpbgpu.core.progress import log

Task = TypeVar("Task")
Result = TypeVar("Result")

_OPENING = threading.Lock()


class Cluster:
    """`folder` is shared storage for large payloads, and `budget` each worker's memory."""

    def __init__(self, client: Any, address: str, folder: Path | None, budget: int) -> None:
        self._client, self._address, self._folder, self._budget = client, address, folder, budget
        self._executor = client.get_executor(pure=False)

    @property
    def slots(self) -> int:
        """How many tasks can run at once. It is asked anew each time, as workers come and go."""
        with self._explained():
            return max(sum(self._client.nthreads().values()), 1)

    def stream(self, work: Callable[[Task], Result], tasks: Iterable[Task]) -> Iterator[Result]:
        payload = Payload.of(work, self._folder)
        try:
            with self._explained():
                execute = partial(hpbgpu_task, payload, self._budget)
                # Dask would look inside a task's lists and tuples for tasks of its own.
                packed = (partial(Payload.of(task, None).open) for task in tasks)
                yield from in_order(self._executor, execute, packed, 4 * self.slots)
        finally:
            payload.discard()

    def check(self) -> None:
        """Fail now if the workers lack the package or the shared folder."""
        with self._explained():
            if not self._client.nthreads():
                log.warning("The scheduler at %s has no workers. Waiting for one.", self._address)
                self._client.wait_for_workers(1)
            found = self._client.run(_has, "hpbgpu", on_error="ignore")
            if lacking := [worker for worker, has in found.items() if not has]:
                raise HpbgpuError(f"The worker {lacking[0]} lacks hpbgpu. Install it there too.")
            if self._folder:
                mark = self._folder.absolute() / f"{uuid.uuid4().hex}.mark"
                mark.touch()
                seen = self._client.run(Path.exists, mark, on_error="ignore")
                mark.unlink()
                if not all(seen.values()):
                    raise not_shared(self._folder.parent)
        log.info("The scheduler at %s has %d threads for us.", self._address, self.slots)

    @contextmanager
    def _explained(self) -> Iterator[None]:
        from distributed import KilledWorker

        try:
            yield
        except KilledWorker:
            raise HpbgpuError(
                "Several workers died on one task, most likely for lack of memory. Give each more "
                "than memory=, or lower that. Finished stages are cached."
            ) from None
        except Exception as error:
            closed = type(error).__module__.startswith("distributed.comm")
            if closed or isinstance(error, CancelledError) or self._client.status != "running":
                raise HpbgpuError(
                    f"The scheduler at {self._address} was lost. Start it, and run the same "
                    "command again. Finished stages are cached."
                ) from error
            raise


def _has_package() -> Callable[[str], bool]:
    """A check for a package that can run on a worker which lacks hpbgpu.

    It is a local function, because those are pickled with their code and not by name.
    """

    def has(name: str) -> bool:
        from importlib.util import find_spec

        return find_spec(name) is not None

    return has


_has = _has_package()


@contextmanager
def connected(address: str, seconds: float, folder: Path | None, budget: int) -> Iterator[Cluster]:
    try:
        from distributed import Client
    except ImportError:
        raise HpbgpuError(f"executor=dask needs Dask. Run {installing('dask')}.") from None
    try:
        client = _in_time(partial(Client, address, timeout=seconds, set_as_default=False), seconds)
    except (ValueError, TypeError) as error:
        raise HpbgpuError(
            f"executor.address={address} is not a scheduler's address ({error}). "
            "Write it as in tcp://10.0.0.1:8786."
        ) from None
    except (OSError, AssertionError, KeyError):
        raise HpbgpuError(
            f"No Dask scheduler answered at executor.address={address} within {seconds:g} s. "
            "Check the address, start one with `dask scheduler`, or raise executor.timeout."
        ) from None
    try:
        cluster = Cluster(client, address, folder, budget)
        cluster.check()
        yield cluster
    finally:
        with suppress(Exception):  # the scheduler may be gone
            client.close(timeout=seconds)


def _in_time(connect: Callable[[], Result], seconds: float) -> Result:
    """Call `connect` with a time limit.

    Dask would wait for ever on a peer that takes the connection and says nothing.
    """
    outcome: Future[Result] = Future()

    def attempt() -> None:
        try:
            outcome.set_result(connect())
        except Exception as error:
            outcome.set_exception(error)

    threading.Thread(target=attempt, daemon=True).start()
    return outcome.result(seconds + 2)  # Dask's own errors come first


def hpbgpu_task(payload: Payload, budget: int, task: Callable[[], Any]) -> Any:
    """Run one task on a worker, within the memory budget."""
    with _OPENING:
        work = _opened(payload)
    try:
        with within(budget):
            return work(task())
    finally:
        release_freed_memory()


@lru_cache(maxsize=2)
def _opened(payload: Payload) -> Any:
    """Open a payload. It is cached, so that a worker loads a model once and not for every task."""
    return payload.open()
