"""The `block` settings."""

from __future__ import annotations

from dataclasses import dataclass

from hpbgpu.core.schema import number


@dataclass
class BlockSettings:
    max_length: int = number(8, 1, 30)
