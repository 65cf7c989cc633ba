"""A model with the part "suffix_array": each batch gets its own table, and features over it."""

from __future__ import annotations

import copy
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from hpbgpu.core.arrays import check_array, require
from hpbgpu.core.errors import DamageError, HpbgpuError
from hpbgpu.core.parts import Part
from hpbgpu.core.schema import check_settings
from hpbgpu.features.fluency.feature import WordByWord
from hpbgpu.features.fluency.loading import plain_spec
from hpbgpu.features.fluency.normalised import Normalised
from hpbgpu.features.ngram.language_model import LanguageModel
from hpbgpu.grammar.suffix_pairs import IndexedCorpus, PairScorer, PairSettings
from hpbgpu.grammar.suffix_table import PhraseFinder
from hpbgpu.lm.join import score_trie
from hpbgpu.model.description import FeatureSpec
from hpbgpu.model.loader import Loader
from hpbgpu.search.contract import Feature
from hpbgpu.search.system import System
from hpbgpu.text.lattice import Lattice, Source
from hpbgpu.text.vocabulary import Vocabulary


def phrase_finder(parts: dict[str, Part], source: Vocabulary) -> PhraseFinder:
    corpus, lookup = parts["suffix_array"].record("corpus", IndexedCorpus), parts["lookup"]
    scorer = PairScorer(corpus, PairSettings(**lookup.meta), lookup.arrays["discounts"])
    return PhraseFinder(scorer, source)


def _check(loader: Loader) -> None:
    lookup = loader.parts["lookup"]
    settings, discounts = PairSettings(**lookup.meta), lookup.arrays["discounts"]
    try:
        check_settings(settings, "the look-up's ")
    except HpbgpuError as error:
        raise DamageError(str(error).removesuffix(".")) from None
    check_array("discounts", discounts, np.float64, (None,))
    require(len(discounts) > 0 and discounts.min() > 0, "discounts are out of range")
    corpus = loader.parts["suffix_array"].record("corpus", IndexedCorpus)
    corpus.check(loader.words, settings.longest)


def _remaker(loader: Loader, spec: FeatureSpec, feature: Feature) -> Callable[[Loader], Feature]:
    """Makes `feature` again over another loader's table, and shares what is slow to load."""
    if isinstance(feature, Normalised):
        inner = _remaker(loader, plain_spec(spec), feature.inner)
        return lambda other: Normalised(inner(other), feature.columns, other.table)
    if isinstance(feature, WordByWord):
        return lambda other: replace(feature, runs=other.table.runs)
    if isinstance(feature, LanguageModel):
        words = Vocabulary.from_array(loader.parts[spec.options["part"]].arrays["words"])
        table, ids, scale = feature.table, loader.target.ids_in(words), spec.options.get("scale", 1)
        return lambda other: LanguageModel(
            spec.name, table, words, score_trie(table, other.table.runs, ids), scale
        )
    return lambda other: other.feature(spec)


class SuffixRules:
    """A `RuleSource`. `features` are the model's other, over its empty table."""

    def __init__(
        self, loader: Loader, specs: Sequence[FeatureSpec], features: Sequence[Feature]
    ) -> None:
        if loader.check:
            _check(loader)
        self._loader, self._finder = loader, phrase_finder(loader.parts, loader.source)
        self._makers = [_remaker(loader, *pair) for pair in zip(specs, features, strict=True)]

    def for_batch(self, system: System, sources: Sequence[Source]) -> System:
        loader = copy.copy(self._loader)
        loader.table, loader.check = self._finder.table(list(map(Lattice.of, sources))), False
        return replace(system, table=loader.table, features=[make(loader) for make in self._makers])
