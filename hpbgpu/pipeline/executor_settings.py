"""The `executor` settings."""

from __future__ import annotations

from dataclasses import dataclass

from hpbgpu.core.schema import choice, number


@dataclass
class ExecutorSettings:
    name: str = choice("local", "dask")  # `executor=dask` is short for `executor.name=dask`
    address: str | None = None
    timeout: float = number(5.0, 0.1, 3600)  # seconds to wait for the scheduler
