"""The settings of the reordering models."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

from hpbgpu.core.schema import choice, number


@dataclass
class OrientationSettings:
    bispans: str = choice("tight", "loose")
    edges: str = choice("literal", "corners")
    context: str = choice("sentence", "rule")
    unknown: str = choice("learned", "uniform")
    glue: bool = True


@dataclass
class ClassifierSettings:
    epochs: int = number(4, 1)
    batch_size: int = number(8192, 1)
    learning_rate: float = number(0.2, 0)
    epsilon: float = number(5e-4, 1e-12)
    weight_decay: float = number(0.01, 0)
    blank: float = number(0.25, 0, 1)
    rarity: float = number(2.0, 0)
    patience: int = number(2, 1)
    seed: int = number(1, 0, 2**31 - 1)


@dataclass
class NeuralSettings(ClassifierSettings):
    epochs: int = number(3, 1)
    batch_size: int = number(2048, 1)
    learning_rate: float = number(0.008, 0)
    epsilon: float = number(1e-6, 1e-12)
    weight_decay: float = number(0.05, 0)
    embedding: int = number(48, 1, 4096)
    hidden: int = number(64, 1, 4096)
    classes: int = number(64, 1, 4096)
    dropout: float = number(0.15, 0, 0.99)


@dataclass
class CustomSettings(ClassifierSettings):
    learning_rate: float = number(0.01, 0)
    epsilon: float = number(1e-8, 1e-12)
    network: dict[str, Any] = field(default_factory=dict)  # `_target_`, and its arguments
