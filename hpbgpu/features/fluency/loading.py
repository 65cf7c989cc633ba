"""Building the features of the kind "fluency" from a model's parts.

The option "part" names a feature's table. With the option "of", it is the normalised form of the
feature that has that kind and those options.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from hpbgpu.core.arrays import check_array, require
from hpbgpu.core.parts import Part
from hpbgpu.features.fluency.feature import RatioTable, WordByWord
from hpbgpu.features.fluency.normalised import Normalised
from hpbgpu.grammar.tagged_text import TaggedText
from hpbgpu.lm.counts import CountTable
from hpbgpu.lm.table import NgramTable
from hpbgpu.lm.walk import Walk
from hpbgpu.model.description import FeatureSpec
from hpbgpu.model.loader import Loader
from hpbgpu.search.contract import Feature
from hpbgpu.text.vocabulary import Vocabulary


def normalised_spec(spec: FeatureSpec, columns: list[int]) -> FeatureSpec:
    options = {"of": {"kind": spec.kind, "options": spec.options}, "columns": columns}
    return replace(spec, kind="fluency", options=options)


def plain_spec(spec: FeatureSpec) -> FeatureSpec:
    """The feature that `spec` normalises."""
    return replace(spec, **spec.options["of"])


def build_feature(loader: Loader, spec: FeatureSpec) -> Feature:
    require(loader.decoder == "stack", f"{spec.name} needs the stack decoder")
    if "of" in spec.options:
        return Normalised(loader.feature(plain_spec(spec)), spec.options["columns"])
    name = spec.options["part"]
    return _BUILDERS[name](loader, spec.name, loader.parts[name])


def _ratios(loader: Loader, lm: Part, unigram_part: Part) -> tuple[RatioTable, Vocabulary]:
    """The fluency table and its words. It shares the language model's n-gram table."""
    table, words = lm.record("table", NgramTable), Vocabulary.from_array(lm.arrays["words"])
    walk = Walk(table.pilots, table.slots, np.ascontiguousarray(table.states[:, : table.reach]))
    logs = (
        lm.arrays["ngrams.log_prob"],
        lm.arrays["ngrams.backoff"],
        unigram_part.arrays["unigrams"],
    )
    ratios = RatioTable(walk, *logs)
    if loader.check:
        ratios.check(len(words))
    return ratios, words


def _words(loader: Loader, name: str, part: Part) -> Feature:
    table, words = _ratios(loader, loader.parts["lm"], part)
    ids = part.arrays["ids"]
    check_array("word ids", ids, np.int32, (len(loader.target),), (0, len(words)))
    return WordByWord(name, table, words=(words, ids))


def _tags(loader: Loader, name: str, part: Part) -> Feature:
    table, tags = _ratios(loader, part, part)
    tagged = part.record("tagged", TaggedText)
    if loader.check:
        tagged.check(len(loader.target), len(tags), part.meta["longest"])
        require(loader.table.runs.deepest <= part.meta["longest"], "a phrase is too long to tag")
    return WordByWord(name, table, tagged=tagged)


def _counts(loader: Loader, name: str, part: Part) -> Feature:
    table = part.record("table", CountTable)
    if loader.check:
        table.check(len(loader.target))
    return WordByWord(name, table)


_BUILDERS = {"fluency_words": _words, "fluency_tags": _tags, "fluency_counts": _counts}

_BACKWARD_LEXICAL, _PENALTY = 1, 1  # the values that the paper divides by source words


def normalised_features(specs: list[FeatureSpec], how: str) -> list[FeatureSpec]:
    """The features, with those that `how` selects normalised by length.

    `how` is a value of `fluency.normalise`.
    """
    kinds = {"none": (), "fluency": ("fluency",), "all": ("fluency", "table", "lm", "lattice")}[how]
    return [
        normalised_spec(spec, _by_target_words(spec)) if spec.kind in kinds else spec
        for spec in specs
    ]


def _by_target_words(spec: FeatureSpec) -> list[int]:
    columns = range(len(spec.weights))
    if spec.kind == "table":
        return [place for place in columns if spec.options["columns"][place] != _BACKWARD_LEXICAL]
    ratios = spec.kind == "fluency" and spec.options["part"] != "fluency_counts"
    return [place for place in columns if not (ratios and place == _PENALTY)]
