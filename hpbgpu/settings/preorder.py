"""The settings of the parser, and of the methods that reorder source text."""

from __future__ import annotations

from dataclasses import dataclass, field

from hpbgpu.core.schema import choice, number, setting
from hpbgpu.settings.features import FIT

LONGEST_CHUNK_RULE = 12  # its kinds must fit in one 64-bit number

_REALIGN = "aligns the reordered text again. Otherwise links move with their words"
_RELINK = "learns from relinked words. Use it with fast_align's links"


@dataclass
class RuleSettings:
    rules: str | None = setting(
        None,
        doc="a file of rules or a shipped set, such as `english-hindi`. With none, they are learnt",
    )
    pairs: int = number(100_000, 1, doc="the most pairs that rules are learnt from")
    realign: bool = setting(False, doc=_REALIGN)


@dataclass
class TreeSettings(RuleSettings):
    relink: bool = setting(False, doc=_RELINK)
    words: int = number(300, 0, doc="how many of the commonest words a learnt rule may name")
    penalty: float = number(3.0, 0, doc="the L1 penalty. Higher gives fewer rules")


@dataclass
class ChunkSettings(RuleSettings):
    chunker: str = choice(
        "trees", "tags", doc="what chunks are read from. `tags` needs no heads in the treebank"
    )
    longest: int = number(7, 2, LONGEST_CHUNK_RULE, doc="chunks in a learnt rule")
    min_count: int = number(2, 1, doc="how often a learnt rule must be seen")
    min_share: float = number(
        0.1, 0, 1, doc="in what share of its left side's phrases it must be seen"
    )
    ngrams: str = choice(
        "word", "tag", "chunk", doc="the units of the n-gram model that weights a lattice's paths"
    )
    order: int = number(4, 1, 10, doc="of that model")
    arcs: int = number(8, 1, 1000, doc="a lattice's cap, in arcs a word")
    text: str = choice(
        "reordered",
        "both",
        doc="phrases come from each sentence's best path. `both` adds the original order of "
        "those that moved",
    )


@dataclass
class BtgSettings:
    pairs: int = number(100_000, 1, doc="the most pairs that the grammar is learnt from")
    epochs: int = number(3, 1, doc="passes over those pairs")
    learning_rate: float = number(0.04, 0, 1, doc="AdaGrad's")
    margin: float = number(
        0.2, 0, 100, doc="how far a tree must fall behind for each pair of words that it misorders"
    )
    sharpness: float = number(
        3.0, 0, 100, doc="how far the links are trusted. Lower lets the model overrule more of them"
    )
    relink: bool = setting(False, doc=_RELINK)
    realign: bool | str = setting(
        "auto", doc=f"{_REALIGN}. `auto` is `true`, unless `data.alignment` gives the links"
    )
    seed: int = number(1, 0, 2**31 - 1, doc="of the order in which pairs are learnt from")


@dataclass
class ParserSettings:
    embedding: int = number(96, 1, 4096, doc=FIT["embedding"])
    hidden: int = number(128, 1, 4096, doc="units of each direction in each layer")
    epochs: int = number(12, 1, doc=FIT["epochs"])
    words: int = number(
        1_600_000, 1, doc="a large treebank gets only the epochs that read this many words"
    )
    patience: int = number(5, 1, doc=FIT["patience"])
    batch_size: int = number(400, 1, doc="words in a minibatch")
    learning_rate: float = number(0.005, 0, doc="Adam's")
    dropout: float = number(0.25, 0, 0.95, doc=FIT["dropout"])
    beam: int = number(
        4,
        1,
        200,
        doc="governors for each subtree, and heads for each span. Changing it needs no new "
        "training",
    )
    seed: int = number(1, 0, 2**31 - 1, doc=FIT["seed"])


@dataclass
class OrderSettings:
    words: int = number(
        600_000,
        1,
        doc="of a larger corpus, evenly spaced pairs with this many source words are learnt from",
    )
    segmentations: int = number(3, 1, 20, doc="for each span and head")
    orders: int = number(4, 1, 120, doc="for each segmentation")
    configuration: str = choice(
        "tags", "labels", doc="what the dependents of two examples must match in"
    )
    smoothing: float = number(
        10.0,
        0,
        doc="the factored model counts as this many examples. 0 uses it only where there is none",
    )
    verb_complexes: bool = setting(True, doc="a verb complex changes places as one unit")
    threshold: float = number(
        0.02, 0, 1, doc="less likely orders are pruned, so higher gives smaller lattices"
    )
    original: float = number(
        0.01,
        1e-9,
        0.999,
        doc="the share that the original order gets, besides what the model gives it",
    )
    max_nodes: int = number(
        400, 2, 2000, doc="a lattice's cap. It has at most ten times as many arcs"
    )


@dataclass
class PreorderSections:
    """The settings that training takes from this file."""

    preorder: str = choice(
        "none",
        "tree",
        "chunk",
        "btg",
        doc="how source text is put in the target's order before the search",
    )
    parser: ParserSettings = field(default_factory=ParserSettings)
    order: OrderSettings = field(default_factory=OrderSettings)
    tree: TreeSettings = field(default_factory=TreeSettings)
    chunk: ChunkSettings = field(default_factory=ChunkSettings)
    btg: BtgSettings = field(default_factory=BtgSettings)
