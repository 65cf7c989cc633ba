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
