"""Calling a function in a new Python process, which has none of this one's libraries loaded.

`multiprocessing` would either fork, or import the user's script a second time.
"""

from __future__ import annotations

import logging
import os
import pickle
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeVar, cast

from hpbgpu.core.errors import HpbgpuError
from hpbgpu.core.parallel.payloads import Payload
from hpbgpu.core.progress import log

Result = TypeVar("Result")


def in_child_process(what: str, function: Callable[..., Result], *arguments: Any) -> Result:
    """`function(*arguments)`, with its errors. `what` names the work if the process dies."""
    with child_process(what, function, *arguments) as result:
        return result()


@contextmanager
def child_process(
    what: str, function: Callable[..., Result], *arguments: Any
) -> Iterator[Callable[[], Result]]:
    """Start `in_child_process`, and yield what waits for it. Leaving the block ends the process."""
    with tempfile.TemporaryDirectory(prefix="hpbgpu-") as folder:
        call, answer = Path(folder, "call"), Path(folder, "answer")
        payload = Payload.of((log.getEffectiveLevel(), function, arguments), None)
        call.write_bytes(pickle.dumps(payload))
        process = subprocess.Popen(
            [sys.executable, "-P", "-m", __name__, call, answer],
            stdin=subprocess.DEVNULL,
            env=os.environ | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))},
        )

        def result() -> Result:
            if status := process.wait():
                raise HpbgpuError(
                    f"The process for {what} ended with status {status}. If memory ran out, "
                    "lower memory= or use a machine with more."
                )
            value, error = pickle.loads(answer.read_bytes())
            if error is not None:
                raise error
            return cast(Result, value)

        try:
            yield result
        finally:
            process.kill()
            process.wait()


def _answer(call: Path, answer: Path) -> None:
    level, function, arguments = pickle.loads(call.read_bytes()).open()
    logging.basicConfig(format="%(message)s")
    log.setLevel(level)
    outcome: tuple[Any, Exception | None]
    try:
        outcome = function(*arguments), None
    except Exception as error:
        outcome = None, error
    except KeyboardInterrupt:  # the parent gets it too, and reports it
        sys.exit(130)
    answer.write_bytes(pickle.dumps(outcome))


if __name__ == "__main__":
    _answer(*map(Path, sys.argv[1:]))
