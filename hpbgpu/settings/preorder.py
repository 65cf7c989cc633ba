"""The settings of `preorder=tree` and `preorder=chunk`. `docs/preorder.md` explains them."""

from __future__ import annotations

from dataclasses import dataclass

from hpbgpu.core.schema import choice, number

LONGEST_CHUNK_RULE = 12  # its kinds must fit in one 64-bit number


@dataclass
class RuleSettings:
    rules: str | None = None  # a file, or a shipped set; with neither, they are learnt
    pairs: int = number(100_000, 1)  # to learn from
    realign: bool = False


@dataclass
class TreeSettings(RuleSettings):
    relink: bool = False  # learn from `relinking`'s links
    words: int = number(300, 0)
    penalty: float = number(3.0, 0)


@dataclass
class ChunkSettings(RuleSettings):
    chunker: str = choice("trees", "tags")
    longest: int = number(7, 2, LONGEST_CHUNK_RULE)
    min_count: int = number(2, 1)
    min_share: float = number(0.1, 0, 1)
    ngrams: str = choice("word", "tag", "chunk")
    order: int = number(4, 1, 10)
    arcs: int = number(8, 1, 1000)  # a word
    text: str = choice("reordered", "both")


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
