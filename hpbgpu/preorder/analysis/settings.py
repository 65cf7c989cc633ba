"""The settings of the tagger and parser, and of the source order lattices built from parses."""

from __future__ import annotations

from dataclasses import dataclass

from hpbgpu.core.schema import choice, number


@dataclass
class ParserSettings:
    embedding: int = number(96, 1, 4096)
    hidden: int = number(128, 1, 4096)  # units of each direction in each layer
    epochs: int = number(12, 1)
    words: int = number(1_600_000, 1)  # a large treebank gets only the epochs that read this many
    patience: int = number(5, 1)
    batch_size: int = number(400, 1)  # words
    learning_rate: float = number(0.005, 0)
    dropout: float = number(0.25, 0, 0.95)
    beam: int = number(4, 1, 200)  # governors an item, and heads a span
    seed: int = number(1, 0, 2**31 - 1)


@dataclass
class OrderSettings:
    words: int = number(600_000, 1)  # of a larger corpus, evenly spaced pairs are learnt from
    segmentations: int = number(3, 1, 20)
    orders: int = number(4, 1, 120)  # of each segmentation
    configuration: str = choice("tags", "labels")
    smoothing: float = number(10.0, 0)  # the factored model counts as this many examples
    verb_complexes: bool = True
    threshold: float = number(0.02, 0, 1)
    original: float = number(0.01, 1e-9, 0.999)  # the share of the original order
    max_nodes: int = number(400, 2, 2000)
