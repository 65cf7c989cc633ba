"""The settings of the sequence models, and of rescoring with them."""

from __future__ import annotations

from dataclasses import dataclass

from hpbgpu.core.schema import number
from hpbgpu.search.settings import MOST_NBEST


@dataclass
class SequenceSettings:
    epochs: int = number(4, 1)
    batch_size: int = number(500, 1)  # predicted words
    learning_rate: float = number(0.015, 0)
    epsilon: float = number(1e-7, 1e-12)
    weight_decay: float = number(0.1, 0)
    rarity: float = number(0.3, 0)
    patience: int = number(3, 1)
    seed: int = number(1, 0, 2**31 - 1)
    hidden: int = number(128, 2, 4096)
    classes: int = number(64, 1, 4096)
    dropout: float = number(0.1, 0, 0.99)
    guidance: float = number(0.3, 0)


@dataclass
class RescoringSettings:
    size: int = number(100, 1, MOST_NBEST)
