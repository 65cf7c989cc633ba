"""The settings of the features and rescorers: a class for each, and its line at the end."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

from hpbgpu.core.schema import choice, number, setting
from hpbgpu.settings.search import MOST_NBEST

# What the settings mean that most networks have.
FIT = {
    "epochs": "the most passes over the data. The learning rate falls to 0 over them",
    "learning_rate": "AdamW's",
    "epsilon": "AdamW's",
    "weight_decay": "AdamW's",
    "rarity": "training hides a word seen n times with probability rarity / (rarity + n)",
    "patience": "epochs with no gain on held-out data that end the training",
    "seed": "of this network's training",
    "embedding": "the size of a word's vector",
    "hidden": "the size of each layer",
    "classes": "word classes, which stand for rare words",
    "dropout": "the share of units dropped in training",
}


@dataclass
class OrientationSettings:
    bispans: str = choice(
        "tight",
        "loose",
        doc="`tight` trains on bispans whose edge words are aligned, and `loose` on all",
    )
    edges: str = choice(
        "literal",
        "corners",
        doc="a gap at its rule's edge is D with `literal`, as in the paper. With `corners`, one"
        " in a corner is M",
    )
    context: str = choice(
        "sentence",
        "rule",
        doc="where the source words around a gap are seen: anywhere, or only inside the rule as"
        " in the paper",
    )
    unknown: str = choice(
        "learned",
        "uniform",
        doc="`learned` gives the unknown word weights. `uniform` gives such a gap 1/3, as in "
        "the paper",
    )
    glue: bool = setting(
        True,
        doc="scores a glued block as M on both sides. Otherwise it is not scored",
    )


@dataclass
class ClassifierSettings:
    epochs: int = number(4, 1, doc=FIT["epochs"])
    batch_size: int = number(8192, 1, doc="instances in a minibatch, in whole sentences")
    learning_rate: float = number(0.2, 0, doc=FIT["learning_rate"])
    epsilon: float = number(5e-4, 1e-12, doc=FIT["epsilon"])
    weight_decay: float = number(0.01, 0, doc=FIT["weight_decay"])
    blank: float = number(0.25, 0, 1, doc="how often training hides a target context word")
    rarity: float = number(2.0, 0, doc=FIT["rarity"])
    patience: int = number(2, 1, doc=FIT["patience"])
    seed: int = number(1, 0, 2**31 - 1, doc=FIT["seed"])


@dataclass
class NeuralSettings(ClassifierSettings):
    epochs: int = number(3, 1)
    batch_size: int = number(2048, 1)
    learning_rate: float = number(0.008, 0)
    epsilon: float = number(1e-6, 1e-12)
    weight_decay: float = number(0.05, 0)
    embedding: int = number(48, 1, 4096, doc=FIT["embedding"])
    hidden: int = number(64, 1, 4096, doc=FIT["hidden"])
    classes: int = number(64, 1, 4096, doc=FIT["classes"])
    dropout: float = number(0.15, 0, 0.99, doc=FIT["dropout"])


@dataclass
class CustomSettings(ClassifierSettings):
    learning_rate: float = number(0.01, 0)
    epsilon: float = number(1e-8, 1e-12)
    network: dict[str, Any] = field(
        default_factory=dict,
        metadata={"doc": "your network's class as `_target_`, and its arguments"},
    )


@dataclass
class SpanSettings:
    epochs: int = number(4, 1, doc=FIT["epochs"])
    batch_size: int = number(1024, 1, doc="source words in a minibatch")
    learning_rate: float = number(0.008, 0, doc=FIT["learning_rate"])
    epsilon: float = number(1e-6, 1e-12, doc=FIT["epsilon"])
    weight_decay: float = number(0.05, 0, doc=FIT["weight_decay"])
    rarity: float = number(1.0, 0, doc=FIT["rarity"])
    patience: int = number(2, 1, doc=FIT["patience"])
    seed: int = number(1, 0, 2**31 - 1, doc=FIT["seed"])
    embedding: int = number(64, 1, 4096, doc=FIT["embedding"])
    hidden: int = number(96, 1, 4096, doc=FIT["hidden"])
    classes: int = number(64, 1, 4096, doc=FIT["classes"])
    dropout: float = number(0.15, 0, 0.99, doc=FIT["dropout"])


@dataclass
class JointSettings:
    epochs: int | str = number(
        "auto", 1, words=("auto",), doc=FIT["epochs"] + ". `auto` is 3, or up to 6 on little text"
    )
    batch_size: int = number(
        1024, 1, doc="target words in a minibatch, for each 400,000 in the corpus, up to 8 times"
    )
    learning_rate: float = number(0.012, 0, doc=FIT["learning_rate"])
    epsilon: float = number(1e-7, 1e-12, doc=FIT["epsilon"])
    weight_decay: float = number(0.1, 0, doc=FIT["weight_decay"])
    rarity: float = number(0.3, 0, doc=FIT["rarity"])
    patience: int = number(2, 1, doc=FIT["patience"])
    seed: int = number(1, 0, 2**31 - 1, doc=FIT["seed"])
    window: int = number(4, 0, 20, doc="source words on each side of the affiliated one")
    embedding: int = number(64, 1, 4096, doc=FIT["embedding"])
    hidden: int = number(128, 1, 4096, doc=FIT["hidden"])
    classes: int = number(64, 1, 4096, doc=FIT["classes"])
    dropout: float = number(0.0, 0, 0.99, doc=FIT["dropout"])
    normalising: float = number(0.3, 0, doc="the weight of (ln Z)² in the loss")

    def epochs_for(self, words: int) -> int:
        """`auto` aims to predict 800,000 words: a small text gives few updates an epoch."""
        if self.epochs == "auto":
            return min(max(-(-800_000 // max(words, 1)), 3), 6)
        return int(self.epochs)


@dataclass
class FluencySettings:
    features: Any = setting(
        "auto",
        doc="`all`, `none`, or one or a list of `words`, `tags` and `counts`. `auto` is all "
        "that the data allows for `system=syntax`, and otherwise none",
    )
    tagged_words: int = number(
        600_000, 1, doc="the most target words that are tagged, in evenly spaced sentences"
    )
    tag_order: int = number(4, 2, 10, doc="of the n-gram model of tags")
    count_order: int = number(3, 2, 10, doc="the longest n-gram that `counts` judges")
    normalise: str = choice(
        "none", "fluency", "all", doc="which features are divided by the length, as in the paper"
    )


@dataclass
class SequenceSettings:
    epochs: int = number(4, 1, doc=FIT["epochs"])
    batch_size: int = number(
        500, 1, doc="predicted words in a minibatch, for each 400,000 in the corpus, up to 8 times"
    )
    learning_rate: float = number(0.015, 0, doc=FIT["learning_rate"])
    epsilon: float = number(1e-7, 1e-12, doc=FIT["epsilon"])
    weight_decay: float = number(0.1, 0, doc=FIT["weight_decay"])
    rarity: float = number(0.3, 0, doc=FIT["rarity"])
    patience: int = number(3, 1, doc=FIT["patience"])
    seed: int = number(1, 0, 2**31 - 1, doc=FIT["seed"])
    hidden: int = number(128, 2, 4096, doc="the size of word vectors and of each layer")
    classes: int = number(64, 1, 4096, doc=FIT["classes"])
    dropout: float = number(0.1, 0, 0.99, doc=FIT["dropout"])
    guidance: float = number(0.3, 0, doc="the weight of the word links in the loss")


@dataclass
class TransformerSettings:
    epochs: int | str = number(
        "auto", 1, words=("auto",), doc=FIT["epochs"] + ". `auto` is 10, or up to 25 on little text"
    )
    batch_size: int = number(
        1500,
        1,
        doc="predicted pieces in a minibatch, for each 400,000 in the corpus, up to 8 times",
    )
    learning_rate: float = number(0.004, 0, doc=FIT["learning_rate"])
    epsilon: float = number(1e-8, 1e-12, doc=FIT["epsilon"])
    weight_decay: float = number(0.2, 0, doc=FIT["weight_decay"])
    rarity: float = number(0.05, 0, doc=FIT["rarity"])
    patience: int = number(4, 1, doc=FIT["patience"])
    seed: int = number(1, 0, 2**31 - 1, doc=FIT["seed"])
    pieces: int = number(8000, 0, 100_000, doc="the most subwords, beside the characters")
    hidden: int = number(128, 8, 4096, doc="the size of each layer, a multiple of 8")
    encoder_layers: int = number(3, 1, 64, doc="layers that read the source")
    decoder_layers: int = number(2, 1, 64, doc="layers that write the target")
    dropout: float | str = number(
        "auto",
        0,
        0.99,
        ("auto",),
        doc=FIT["dropout"] + ". `auto` is 0.1, or up to 0.3 on little text",
    )
    piece_dropout: float = number(0.02, 0, 1, doc="the share of subwords that training cuts in two")
    smoothing: float = number(0.1, 0, 0.99, doc="label smoothing")
    guidance: float = number(0.2, 0, doc="the weight of the word links in the loss")
    lexicon: bool = setting(
        True, doc="bias the output towards the translations of the attended word"
    )
    averaging: float = number(
        0.02, 0, 1, doc="the share of training over which weights are averaged"
    )
    sampled: float = number(
        0.1, 0.001, 1, doc="the share of the subwords outside a minibatch that its softmax takes"
    )
    distilled: int = number(
        0, 0, doc="training sentences that it also learns with the search's translation"
    )
    back_translated: int = number(
        0, 0, doc="lines of `lm.text` that it learns with a second network's source"
    )

    def for_text(self, pieces: float) -> TransformerSettings:
        """With numbers for `auto`. A small target text gets more epochs, and so more dropout."""
        smallness = (450_000 / max(pieces, 1)) ** 0.5
        epochs = round(min(max(11 * smallness, 10), 25))
        dropout = round(min(max(0.15 * smallness, 0.1), 0.3), 2)
        return replace(
            self,
            epochs=epochs if self.epochs == "auto" else self.epochs,
            dropout=dropout if self.dropout == "auto" else self.dropout,
        )


@dataclass
class RescoringSettings:
    size: int | str = number(
        "auto",
        1,
        MOST_NBEST,
        ("auto",),
        doc="translations of each sentence in the second pass. `auto` is 100, or 20 with the "
        "neural search",
    )
    beam: int = number(8, 0, 64, doc="of the neural search. With 0, `transformer` only rescores")
    samples: int = number(100, 1, 10_000, doc="derivations that estimate a forest's posteriors")
    sharpness: float = number(
        0.7, 0.01, 100, doc="of those posteriors, in the unit of `search.beam`"
    )


@dataclass
class PretrainedSettings:
    model: str | None = setting(
        None,
        doc="the Hugging Face name or the folder of a causal or sequence-to-sequence model. "
        "Naming one adds the extra `pretrained` to any preset",
    )
    prompt: str | None = setting(
        None,
        doc="what the model reads first, with `{source}` for the source line. With none, a "
        "sequence-to-sequence model reads that line",
    )
    source_code: str | None = setting(
        None, doc="a multilingual tokenizer's `src_lang`, such as deu_Latn"
    )
    target_code: str | None = setting(None, doc="and its `tgt_lang`")


@dataclass
class MsdSettings:
    orientation: str = choice(
        "hierarchical",
        "phrase",
        "word",
        doc="what counts as a neighbour: a block of any size, a phrase pair, or a link",
    )
    directions: str = choice(
        "both", "previous", "next", doc="towards the previous phrase, the next, or both"
    )


@dataclass
class FeatureSections:
    """The sections that training takes from this file."""

    orientation: OrientationSettings = field(default_factory=OrientationSettings)
    msd: MsdSettings = field(default_factory=MsdSettings)
    maxent: ClassifierSettings = field(default_factory=ClassifierSettings)
    neural: NeuralSettings = field(default_factory=NeuralSettings)
    span: SpanSettings = field(default_factory=SpanSettings)
    custom: CustomSettings = field(default_factory=CustomSettings)
    fluency: FluencySettings = field(default_factory=FluencySettings)
    joint: JointSettings = field(default_factory=JointSettings)
    sequence: SequenceSettings = field(default_factory=SequenceSettings)
    transformer: TransformerSettings = field(default_factory=TransformerSettings)
    rescoring: RescoringSettings = field(default_factory=RescoringSettings)
    pretrained: PretrainedSettings = field(default_factory=PretrainedSettings)
