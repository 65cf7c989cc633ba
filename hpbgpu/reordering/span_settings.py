"""The `span` settings."""

from __future__ import annotations

from dataclasses import dataclass

from hpbgpu.core.schema import number


@dataclass
class SpanSettings:
    seed: int = number(1, 0, 2**31 - 1)
