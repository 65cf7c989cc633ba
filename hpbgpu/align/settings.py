"""The `align` settings."""

from __future__ import annotations

from dataclasses import dataclass

from hpbgpu.core.schema import choice, number


@dataclass
class AlignSettings:
    method: str = choice("eflomal", "fast_align")
    samplers: int = number(1, 1, 16)
    seed: int = number(1, 0, 2**31 - 1)
