"""The settings of `reordering=span`."""

from __future__ import annotations

from dataclasses import dataclass

from hpbgpu.core.schema import number


@dataclass
class SpanSettings:
    epochs: int = number(4, 1)
    batch_size: int = number(1024, 1)  # source words
    learning_rate: float = number(0.008, 0)
    epsilon: float = number(1e-6, 1e-12)
    weight_decay: float = number(0.05, 0)
    rarity: float = number(1.0, 0)
    patience: int = number(2, 1)
    seed: int = number(1, 0, 2**31 - 1)
    embedding: int = number(64, 1, 4096)
    hidden: int = number(96, 1, 4096)
    classes: int = number(64, 1, 4096)
    dropout: float = number(0.15, 0, 0.99)
