"""The settings of `system=syntax`, and of the features that it shares with `system=phrase`."""

from __future__ import annotations

from dataclasses import dataclass

from hpbgpu.core.schema import number


@dataclass
class SyntaxSettings:
    samples: int = number(300, 0)


@dataclass
class FluencySettings:
    order: int = number(4, 1, 10)
