"""The settings of training and decoding."""

from __future__ import annotations

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from hpbgpu.core.errors import HpbgpuError
from hpbgpu.core.schema import choice, number, setting
from hpbgpu.settings.features import FeatureSections
from hpbgpu.settings.preorder import PreorderSections
from hpbgpu.settings.search import MOST_NBEST, SearchOverrides, TrainingSearch, TuningSettings
from hpbgpu.settings.tables import (
    AlignSettings,
    BlockSettings,
    GrammarSettings,
    LanguageModelSettings,
    PhraseSettings,
    SyntaxSettings,
)

GLOSSARY = "a file of terms and their translations, which go before the model's own"


@dataclass
class DataSettings:
    train: str | None = setting(
        None,
        doc="the training corpus: a PREFIX for PREFIX.de and PREFIX.en, plain or .gz; one file, "
        "such as TSV, TMX, XLIFF, PO, JSONL, Parquet or a spreadsheet; or a folder of those",
    )
    dev: str | None = setting(
        None,
        doc="the corpus to tune on, named the same way. Several references are PREFIX.en.0, "
        "PREFIX.en.1, … With none, pairs are held out of training",
    )
    test: str | None = setting(
        None, doc="a corpus to score at the end, into `test.hyp` and `metrics.json`"
    )
    source: str | None = setting(
        None, doc="the source language's code, which is also its files' ending"
    )
    target: str | None = setting(None, doc="the target language's code")
    alignment: str | None = setting(
        None, doc="word links for the training corpus, as `source-target` from 0, one line a pair"
    )
    treebank: str | None = setting(
        None, doc="a CoNLL-U treebank that trains the source language's parser"
    )
    target_treebank: str | None = setting(
        None, doc="one that trains the target language's tagger. It needs no trees"
    )
    trees: str | None = setting(
        None, doc="the training source as another parser analysed it, in CoNLL-U"
    )
    glossary: str | None = setting(None, doc="a glossary to store in the model")
    columns: str | None = setting(
        None,
        doc="of a corpus in one file: the source's and the target's, by header or from 1, as in"
        " 2,3",
    )
    max_length: int = number(100, 1, 1000, doc="the most tokens on either side of a training pair")
    max_ratio: float = number(
        9.0,
        1,
        doc="the most that a pair's longer side may be of its shorter. `text=tokenized` ignores it",
    )
    corpus: str | None = setting(
        None,
        doc="a public corpus to download, which `data=multi30k` sets. It fills in the sets not "
        "named",
    )
    url: str | None = setting(
        None, doc="a mirror of that corpus: the URL of a folder with the same files"
    )


_PROTECTED = "placeholders", "tags", "addresses", "identifiers", "options", "keys", "lists", "pairs"


@dataclass
class ProtectSettings:
    kinds: Any = setting(
        "all",
        doc="what `text=raw` keeps whole: `all`, `none`, or a list of "
        + ", ".join(f"`{kind}`" for kind in _PROTECTED),
    )
    pattern: str | None = setting(
        None, doc="a regular expression for more spans to copy. Join several with a vertical bar"
    )

    def chosen_kinds(self) -> list[str]:
        named = self.kinds if isinstance(self.kinds, list | tuple) else [self.kinds]
        for kind in named:
            if kind not in ("all", "none", *_PROTECTED):
                raise HpbgpuError(
                    f"protect.kinds={kind} is not known. Use all, none, or a list of: "
                    f"{', '.join(_PROTECTED)}."
                )
        return [kind for kind in _PROTECTED if kind in named or "all" in named]


@dataclass
class ExecutorSettings:
    name: str = choice(
        "local",
        "dask",
        doc="where work is spread. `executor=dask` is short for `executor.name=dask`",
    )
    address: str | None = setting(None, doc="the Dask scheduler's")
    timeout: float = number(5.0, 0.1, 3600, doc="seconds to wait for the scheduler")


@dataclass
class CommonSettings:
    model: str | None = setting(None, doc="the model's folder")
    device: str = setting(
        "auto", doc="`cpu`, `cuda`, `cuda:N` or `mps`. `auto` takes a GPU where it is faster"
    )
    backend: str = choice(
        "auto", "compiled", "torch", doc="what scores the candidates: compiled kernels or PyTorch"
    )
    threads: int = number(0, 0, 1024, doc="0 uses all cores. It changes no result")
    encoding: str = setting("utf-8", doc="of input files with no byte-order mark")
    plugins: str | None = setting(
        None, doc="the classes of yours that a model may load, separated by commas"
    )
    executor: ExecutorSettings = field(default_factory=ExecutorSettings)

    def plugin_names(self) -> list[str]:
        return self.plugins.split(",") if self.plugins else []


@dataclass
class TrainSettings(FeatureSections, PreorderSections, CommonSettings):
    data: DataSettings = field(default_factory=DataSettings)
    text: str = choice(
        "raw",
        "tokenized",
        "chars",
        doc="what a token is: a word or mark of natural text, what stands between spaces, or a "
        "character",
    )
    protect: ProtectSettings = field(default_factory=ProtectSettings)
    system: str = choice(
        "hiero", "phrase", "block", "syntax", doc="the kind of translation model and decoder"
    )
    reordering: Any = setting(
        "auto",
        doc="a reordering model, a list of them, or `none`. `auto` is the preset's for `hiero`,"
        " `msd` for `phrase`, and otherwise `none`",
    )
    tuner: str = choice(
        "auto",
        "mert",
        "mira",
        "pro",
        "lattice_mert",
        "grid",
        "none",
        doc="`auto` is `grid` for `system=block`, `mert` for `phrase` and `syntax` with "
        "`preset=none`, and otherwise `mira`",
    )
    cache: str | None = setting(
        None,
        doc="the folder of stages and scratch files. With none, `hpbgpu-cache` beside the model",
    )
    cache_limit: str = setting(
        "20GB", doc="a finished run prunes the cache to this size. `none` lets it grow"
    )
    memory: str | None = setting(
        None,
        doc="of each training process, as in 2GB, and at least 1GB. With none, half of the "
        "machine's",
    )
    seed: int = number(
        1,
        0,
        2**31 - 1,
        doc="of tuning. The aligner and the networks have theirs, so a sweep over this one "
        "shares them",
    )
    align: AlignSettings = field(default_factory=AlignSettings)
    grammar: GrammarSettings = field(default_factory=GrammarSettings)
    phrase: PhraseSettings = field(default_factory=PhraseSettings)
    block: BlockSettings = field(default_factory=BlockSettings)
    syntax: SyntaxSettings = field(default_factory=SyntaxSettings)
    lm: LanguageModelSettings = field(default_factory=LanguageModelSettings)
    search: TrainingSearch = field(default_factory=TrainingSearch)
    tuning: TuningSettings = field(default_factory=TuningSettings)
    preset: str = choice(
        "auto",
        "fast",
        "default",
        "best",
        "large",
        "none",
        doc="a set of methods. `auto` is `default`, or `none` if a method to compare is named",
    )
    extras: Any = setting(
        "auto", doc="`auto` for the preset's; or `none`, a name or a list of names"
    )


@dataclass
class NbestSettings:
    size: int = number(
        0,
        0,
        MOST_NBEST,
        doc="distinct translations for each line, each with its features and total",
    )
    output: str | None = setting(
        None, doc="their file. With none, they take the translations' place on standard output"
    )
    links: bool = setting(False, doc="adds word links to each line, after the total")


@dataclass
class LinkSettings:
    output: str | None = setting(
        None, doc="a file for word links. With `-`, they follow each translation on standard output"
    )
    unit: str = choice(
        "words",
        "tokens",
        doc="what links count: what stands between spaces in your lines, or the model's tokens",
    )


@dataclass
class DecodeSettings(CommonSettings):
    input: str | None = setting(None, doc="the text to translate. With none, standard input")
    output: str | None = setting(None, doc="the file for translations. With none, standard output")
    reference: str | None = setting(
        None, doc="logs BLEU, chrF and chrF++ against this file, or against FILE.0, FILE.1, …"
    )
    input_format: str = choice(
        *("text", "plf", "conllu", "html", "po", "xliff"),
        doc="lines of text, lattices, parsed sentences, or a document to give back translated",
    )
    glossary: str | None = setting(None, doc=GLOSSARY)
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
