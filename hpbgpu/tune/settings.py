"""The `tuning` settings."""

from __future__ import annotations

from dataclasses import dataclass

from hpbgpu.core.schema import number
from hpbgpu.search.settings import MOST_NBEST


@dataclass
class TuningSettings:
    rounds: int = number(6, 1)
    pop_limit: int = number(200, 0)  # 0 is the model's own, which is also the most
    nbest: int = number(100, 1, MOST_NBEST)
    restarts: int = number(4, 0)
    directions: int = number(8, 0)
    max_step: float = number(0.1, 0)
    mira_epochs: int = number(30, 1)
    mira_c: float = number(0.01, 0)
    pro_samples: int = number(5000, 1, 10**6)
    pro_pairs: int = number(50, 1)
