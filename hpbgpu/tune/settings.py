"""The `tuning` settings."""

from __future__ import annotations

from dataclasses import dataclass

from hpbgpu.core.schema import number
from hpbgpu.search.settings import MOST_NBEST


@dataclass
class TuningSettings:
    rounds: int = number(8, 1)
    nbest: int = number(100, 1, MOST_NBEST)
    restarts: int = number(4, 0)
    directions: int = number(8, 0)
    max_step: float = number(0.1, 0)
