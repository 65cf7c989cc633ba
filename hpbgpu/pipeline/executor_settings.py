"""The `executor` settings."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass
class ExecutorSettings:
    address: str | None = None
