"""The settings of the joint model."""

from __future__ import annotations

from dataclasses import dataclass

from hpbgpu.core.schema import number


@dataclass
class JointSettings:
    epochs: int = number(4, 1)
    batch_size: int = number(1024, 1)  # target words
    learning_rate: float = number(0.02, 0)
    epsilon: float = number(1e-7, 1e-12)
    weight_decay: float = number(0.1, 0)
    rarity: float = number(0.3, 0)
    patience: int = number(2, 1)
    seed: int = number(1, 0, 2**31 - 1)
    window: int = number(4, 0, 20)  # source words on each side
    embedding: int = number(64, 1, 4096)
    hidden: int = number(192, 1, 4096)
    classes: int = number(64, 1, 4096)
    dropout: float = number(0.1, 0, 0.99)
    normalising: float = number(0.3, 0)  # the weight of (ln Z)² in the loss
