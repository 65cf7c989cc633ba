"""The settings of the reordering models."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

from hpbgpu.core.schema import choice, number
from hpbgpu.settings.search import MOST_NBEST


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


@dataclass
class FluencySettings:
    features: Any = "auto"  # all, none, or one or a list of words, tags and counts
    tagged_words: int = number(600_000, 1)  # of the training text, at most
    tag_order: int = number(4, 2, 10)
    count_order: int = number(3, 2, 10)
    normalise: str = choice("none", "fluency", "all")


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


@dataclass
class MsdSettings:
    orientation: str = choice("hierarchical", "phrase", "word")
    directions: str = choice("both", "previous", "next")
