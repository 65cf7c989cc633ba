"""The settings of training and decoding. `docs/settings.md` explains them."""

from __future__ import annotations

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from hpbgpu.core.errors import HpbgpuError
from hpbgpu.core.schema import choice, number
from hpbgpu.settings.features import (
    ClassifierSettings,
    CustomSettings,
    FluencySettings,
    JointSettings,
    MsdSettings,
    NeuralSettings,
    OrientationSettings,
    RescoringSettings,
    SequenceSettings,
    SpanSettings,
)
from hpbgpu.settings.preorder import ChunkSettings, OrderSettings, ParserSettings, TreeSettings
from hpbgpu.settings.search import MOST_NBEST, SearchOverrides, TrainingSearch, TuningSettings
from hpbgpu.settings.tables import (
    AlignSettings,
    BlockSettings,
    GrammarSettings,
    LanguageModelSettings,
    PhraseSettings,
    SyntaxSettings,
)


@dataclass
class DataSettings:
    train: str | None = None
    dev: str | None = None
    test: str | None = None
    source: str | None = None
    target: str | None = None
    alignment: str | None = None
    treebank: str | None = None
    target_treebank: str | None = None
    trees: str | None = None  # the training source as another parser analysed it
    columns: str | None = None  # of a corpus in one file: the source's and the target's
    max_length: int = number(100, 1, 1000)
    max_ratio: float = number(9.0, 1)
    corpus: str | None = None  # a public one to download
    url: str | None = None  # a mirror of it


@dataclass
class ExecutorSettings:
    name: str = choice("local", "dask")  # `executor=dask` is short for `executor.name=dask`
    address: str | None = None
    timeout: float = number(5.0, 0.1, 3600)  # seconds to wait for the scheduler


@dataclass
class CommonSettings:
    model: str | None = None
    device: str = "auto"
    backend: str = choice("auto", "compiled", "torch")
    threads: int = number(0, 0, 1024)
    encoding: str = "utf-8"
    plugins: str | None = None  # the classes that a model may load, comma-separated
    executor: ExecutorSettings = field(default_factory=ExecutorSettings)

    def plugin_names(self) -> list[str]:
        return self.plugins.split(",") if self.plugins else []


@dataclass
class TrainSettings(CommonSettings):
    data: DataSettings = field(default_factory=DataSettings)
    text: str = choice("raw", "tokenized", "chars")
    system: str = choice("hiero", "phrase", "block", "syntax")
    reordering: Any = "auto"  # a name, or a list of names
    preorder: str = choice("none", "tree", "chunk")
    tuner: str = choice("auto", "mert", "mira", "pro", "lattice_mert", "grid", "none")
    cache: str | None = None
    memory: str | None = None
    seed: int = number(1, 0, 2**31 - 1)
    align: AlignSettings = field(default_factory=AlignSettings)
    grammar: GrammarSettings = field(default_factory=GrammarSettings)
    phrase: PhraseSettings = field(default_factory=PhraseSettings)
    block: BlockSettings = field(default_factory=BlockSettings)
    syntax: SyntaxSettings = field(default_factory=SyntaxSettings)
    fluency: FluencySettings = field(default_factory=FluencySettings)
    parser: ParserSettings = field(default_factory=ParserSettings)
    order: OrderSettings = field(default_factory=OrderSettings)
    tree: TreeSettings = field(default_factory=TreeSettings)
    chunk: ChunkSettings = field(default_factory=ChunkSettings)
    lm: LanguageModelSettings = field(default_factory=LanguageModelSettings)
    orientation: OrientationSettings = field(default_factory=OrientationSettings)
    msd: MsdSettings = field(default_factory=MsdSettings)
    maxent: ClassifierSettings = field(default_factory=ClassifierSettings)
    neural: NeuralSettings = field(default_factory=NeuralSettings)
    span: SpanSettings = field(default_factory=SpanSettings)
    custom: CustomSettings = field(default_factory=CustomSettings)
    search: TrainingSearch = field(default_factory=TrainingSearch)
    tuning: TuningSettings = field(default_factory=TuningSettings)
    preset: str = choice("auto", "fast", "default", "best", "none")
    extras: Any = "auto"  # none, a name, or a list of names
    joint: JointSettings = field(default_factory=JointSettings)
    sequence: SequenceSettings = field(default_factory=SequenceSettings)
    rescoring: RescoringSettings = field(default_factory=RescoringSettings)


@dataclass
class NbestSettings:
    size: int = number(0, 0, MOST_NBEST)
    output: str | None = None
    links: bool = False


@dataclass
class LinkSettings:
    output: str | None = None
    unit: str = choice("words", "tokens")


@dataclass
class DecodeSettings(CommonSettings):
    input: str | None = None
    output: str | None = None
    reference: str | None = None
    input_format: str = choice("text", "plf", "conllu")
    search: SearchOverrides = field(default_factory=SearchOverrides)
    nbest: NbestSettings = field(default_factory=NbestSettings)
    links: LinkSettings = field(default_factory=LinkSettings)


def model_folder(settings: CommonSettings) -> Path:
    if not settings.model:
        raise HpbgpuError("Name the model's folder, as in model=runs/de-en.")
    return Path(settings.model).expanduser()


def default_cache(model: Path) -> Path:
    """Beside the model, so that sibling models share it and can link its files."""
    return model.resolve().parent / "hpbgpu-cache"
