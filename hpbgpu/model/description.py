"""A model's description, and the system that is built from it."""

from __future__ import annotations

from collections.abc import Callable, Collection
from dataclasses import dataclass, field, replace
from functools import cached_property
from importlib import import_module
from typing import Any

import numpy as np

from hpbgpu.core.arrays import Array, check_array, require
from hpbgpu.core.errors import HpbgpuError
from hpbgpu.core.parts import Part
from hpbgpu.core.schema import number
from hpbgpu.features.ngram.language_model import LanguageModel
from hpbgpu.features.rule_features import BannedShapes, Count, Rarity, TableScores
from hpbgpu.features.sums import Sum, UnknownCopies
from hpbgpu.grammar.table import RuleTable
from hpbgpu.lm.table import NgramTable
from hpbgpu.reordering.lexicalised.chain import Chain
from hpbgpu.reordering.lexicalised.huck import Huck
from hpbgpu.reordering.lexicalised.tables import RuleOrientations
from hpbgpu.reordering.orientation.feature import Gaps, OrientationFeature
from hpbgpu.reordering.orientation.labels import LABEL_MASK, UNSCORED
from hpbgpu.reordering.orientation.maxent import Maxent
from hpbgpu.reordering.orientation.phrase_orientation import PhraseOrientation
from hpbgpu.reordering.orientation.relfreq import Frequencies, RelativeFrequency
from hpbgpu.search.contract import Feature
from hpbgpu.search.stack.contract import StackFeature
from hpbgpu.search.system import System
from hpbgpu.settings.features import OrientationSettings
from hpbgpu.settings.search import MOST_NBEST, SearchSettings
from hpbgpu.text.processing import TextProcessor
from hpbgpu.text.processors import load_processor
from hpbgpu.text.subwords import SplitSource
from hpbgpu.text.vocabulary import Vocabulary


@dataclass
class FeatureSpec:
    kind: str  # a key of `_BUILDERS` or `_ELSEWHERE`
    name: str
    weights: list[float]
    options: dict[str, Any] = field(default_factory=dict)
    tuned: bool = True
    printed: bool = True  # in n-best lists


@dataclass
class Rescoring:
    """A second pass over each sentence's best translations."""

    size: int = number(1, 1, MOST_NBEST)
    features: list[FeatureSpec] = field(default_factory=list)  # its own, with one weight each
    search_weights: list[float] = field(default_factory=list)  # for the search's features, in it


@dataclass
class Model:
    parts: dict[str, Part]
    features: list[FeatureSpec]
    search: SearchSettings
    copy_all: bool = False
    record: dict[str, Any] = field(
        default_factory=dict
    )  # how it was made; nothing reads it to decode

    plugins: Collection[str] = ()  # the classes that the user lets it load; never saved
    decoder: str = "chart"  # or "stack"
    rescoring: Rescoring | None = None

    def final_features(self) -> list[FeatureSpec]:
        """Those whose values a translation has, with the weights that give its total."""
        if self.rescoring is None:
            return self.features
        return self.with_weights(self.rescoring.search_weights).features + self.rescoring.features

    def final_weights(self) -> list[float]:
        return [weight for spec in self.final_features() for weight in spec.weights]

    def by_feature(self, values: Array) -> list[tuple[FeatureSpec, Array]]:
        """Cut translations' values, along the last axis, into each final feature's share."""
        specs = self.final_features()
        bounds = np.cumsum([len(spec.weights) for spec in specs])[:-1]
        return list(zip(specs, np.split(values, bounds, axis=-1), strict=True))

    def with_weights(self, weights: list[float]) -> Model:
        rest = iter(weights)
        specs = [
            replace(spec, weights=[next(rest) for _ in spec.weights]) for spec in self.features
        ]
        return replace(self, features=specs)

    def processor(self) -> TextProcessor:
        plain = load_processor(self.parts.get("text"))
        return SplitSource(plain, self.parts["subwords"]) if "subwords" in self.parts else plain

    def system(self, check: bool = False) -> System:
        """With `check`, first make sure that no array can lead a kernel out of bounds."""
        loader = Loader(self.parts, check, self.plugins, self.decoder)
        features = list(map(loader.feature, self.features))
        require(bool(features), "it has no features")
        for feature, spec in zip(features, self.features, strict=True):
            require(
                feature.size == len(spec.weights), f"{spec.name} has the wrong number of weights"
            )
        weights = np.array(
            [weight for spec in self.features for weight in spec.weights], np.float64
        )
        check_array("weights", weights, np.float64, (None,))
        system = System(
            loader.source, loader.target, loader.table, features, weights, self.copy_all
        )
        if "swaps" in self.parts:
            swappable = self.parts["swaps"].arrays["allowed"]
            check_array("swaps", swappable, np.bool_, (len(loader.table.targets),))
            system = replace(system, swappable=swappable)
        if "suffix_array" in self.parts:
            from hpbgpu.translation.suffix_rules import on_the_fly

            system = replace(system, on_the_fly=on_the_fly(loader, self.features, system))
        return system


class Loader:
    """Builds features from a model's parts."""

    def __init__(
        self, parts: dict[str, Part], check: bool, plugins: Collection[str], decoder: str
    ) -> None:
        self.parts, self.check, self.plugins, self.decoder = parts, check, plugins, decoder
        grammar = parts["grammar"]
        self.source = Vocabulary.from_array(grammar.arrays["source_words"])
        self.target = Vocabulary.from_array(grammar.arrays["target_words"])
        self.words = len(self.source), len(self.target)
        self.table = grammar.record("table", RuleTable)
        if check:
            self.table.check(*self.words)

    def feature(self, spec: FeatureSpec) -> Feature:
        build = _BUILDERS.get(spec.kind) or import_module(_ELSEWHERE[spec.kind]).build_feature
        feature: Feature = build(self, spec)
        if self.decoder == "stack" and isinstance(feature, OrientationFeature):
            return PhraseOrientation(feature)
        only = "stack" if isinstance(feature, StackFeature) else self.decoder
        only = "chart" if spec.kind in _CHART_KINDS else only
        require(only == self.decoder, f"{spec.name} needs the {only} decoder")
        return feature

    @cached_property
    def gaps(self) -> Gaps:
        part = self.parts["gaps"]
        labels, run_ends = part.arrays["labels"], part.arrays["run_ends"]
        if self.check:
            check_array("gap labels", labels, np.uint8, (len(self.table.shapes.layout), 2))
            require(np.all(labels & LABEL_MASK <= UNSCORED), "a gap label is out of range")
            check_array(
                "run ends", run_ends, np.int32, (self.table.runs.size, 2), (0, len(self.target))
            )
        return Gaps(labels, run_ends, OrientationSettings(**part.meta))


def _table_scores(loader: Loader, spec: FeatureSpec) -> Feature:
    columns = spec.options["columns"]
    require(set(columns) <= set(range(loader.table.scores.shape[1])), f"{spec.name} lacks a score")
    return TableScores(spec.name, loader.table, columns)


def _count(loader: Loader, spec: FeatureSpec) -> Feature:
    return Count(spec.name, loader.table, spec.options["events"])


def _sum(loader: Loader, spec: FeatureSpec) -> Feature:
    terms = [_table_scores(loader, spec), _count(loader, spec)]
    if part := spec.options.get("unknown_to"):
        words = Vocabulary.from_array(loader.parts[part].arrays["words"])
        terms.append(UnknownCopies(spec.name, words))
    return Sum(spec.name, terms)


def _language_model(loader: Loader, spec: FeatureSpec) -> Feature:
    name = spec.options["part"]
    part, runs = loader.parts[name], loader.parts[f"{name}_runs"].arrays["pieces"]
    table, words = part.record("table", NgramTable), Vocabulary.from_array(part.arrays["words"])
    if loader.check:
        table.check(len(words))
        table.check_pieces(runs, loader.table.runs.size)
    return LanguageModel(spec.name, table, words, runs, spec.options.get("scale", 1.0))


def _relative_frequency(loader: Loader, spec: FeatureSpec) -> Feature:
    table = loader.parts["relfreq"].record("table", Frequencies)
    if loader.check:
        table.check()
    return RelativeFrequency(spec.name, loader.gaps, table)


def _maxent(loader: Loader, spec: FeatureSpec) -> Feature:
    arrays = loader.parts["maxent"].arrays
    if loader.check:
        Maxent.check(arrays, loader.words)
    return Maxent(spec.name, loader.gaps, arrays)


def _neural(loader: Loader, spec: FeatureSpec) -> Feature:
    from hpbgpu.reordering.orientation.neural import Neural

    return Neural(spec.name, loader.gaps, loader.parts["neural"].arrays, loader.words)


def _custom(loader: Loader, spec: FeatureSpec) -> Feature:
    from hpbgpu.reordering.orientation.neural import NetworkFeature
    from hpbgpu.reordering.orientation.plugins import TARGET, network_maker

    config = spec.options["network"]
    if config[TARGET] not in loader.plugins:
        raise HpbgpuError(
            f"This model runs the class {config[TARGET]}, which is not part of hpbgpu. "
            f"If you trust that code, add plugins={config[TARGET]}."
        )
    return NetworkFeature(
        spec.name, loader.gaps, network_maker(config, loader.words), loader.parts["custom"].arrays
    )


def _lexicalised(loader: Loader, spec: FeatureSpec) -> Feature:
    part = loader.parts[spec.kind]
    table = part.record("table", RuleOrientations)
    if loader.check:
        table.check(loader.table)
    if spec.kind != "huck":
        return Chain(spec.name, table)
    feature = Huck(spec.name, table, part.arrays["guesses"])
    if loader.check:
        feature.check()
    return feature


def _path_banned(loader: Loader, spec: FeatureSpec) -> Feature:
    usable = loader.parts["path"].arrays["usable"]
    check_array("usable shapes", usable, np.bool_, (len(loader.table.shapes.layout),))
    return BannedShapes(spec.name, usable)


_BUILDERS: dict[str, Callable[[Loader, FeatureSpec], Feature]] = {
    "table": _table_scores,
    "count": _count,
    "sum": _sum,
    "rarity": lambda loader, spec: Rarity(spec.name, loader.table),
    "lm": _language_model,
    "relfreq": _relative_frequency,
    "maxent": _maxent,
    "neural": _neural,
    "custom": _custom,
    "rule": _lexicalised,
    "huck": _lexicalised,
    "path": _lexicalised,
    "path_banned": _path_banned,
}
_CHART_KINDS = "rule", "huck", "path", "span"
# Kinds that few models have, and the modules whose `build_feature` makes them.
_ELSEWHERE = {
    "distance": "hpbgpu.reordering.phrase.recipe",
    "lattice": "hpbgpu.reordering.phrase.recipe",
    "msd": "hpbgpu.reordering.phrase.recipe",
    "block": "hpbgpu.reordering.phrase.block_features",
    "fluency": "hpbgpu.features.fluency.loading",
    "span": "hpbgpu.pipeline.span_features",
    "joint": "hpbgpu.features.joint.recipe",
}
