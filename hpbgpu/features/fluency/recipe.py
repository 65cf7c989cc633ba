"""The stages of the fluency and n-gram count features, for `system=syntax` and `phrase`."""

from __future__ import annotations

import logging
from dataclasses import replace
from pathlib import Path

import numpy as np

from hpbgpu.core.arrays import Array, Ragged
from hpbgpu.core.errors import HpbgpuError
from hpbgpu.core.parts import Part
from hpbgpu.core.progress import log
from hpbgpu.features.fluency.loading import normalised_spec
from hpbgpu.grammar.tagged_text import TaggedText
from hpbgpu.lm.counts import CountTable
from hpbgpu.lm.estimate import estimate
from hpbgpu.model.description import FeatureSpec, Model
from hpbgpu.model.tables import lm_part
from hpbgpu.parser.stages import check_treebank, example_pairs, target_tags, trained_tagger
from hpbgpu.parser.trees import TAGS
from hpbgpu.settings.commands import TrainSettings
from hpbgpu.stages.run import Run
from hpbgpu.text.vocabulary import BEGIN, END, RESERVED, Vocabulary

_FEATURES = "words", "tags", "counts"
_BACKWARD_LEXICAL, _PENALTY = 1, 1  # the values that the paper divides by source words


def chosen_features(settings: TrainSettings) -> list[str]:
    given = settings.fluency.features
    if given == "auto":
        usual = _FEATURES if settings.system == "syntax" else ()
        return [name for name in usual if name != "tags" or settings.data.target_treebank]
    names = list(given) if isinstance(given, list | tuple) else [given or "none"]
    for name in names:
        if name not in ("all", "none", *_FEATURES):
            raise HpbgpuError(
                f"fluency.features={name} is not known. Use auto, all, none, or one or a list of: "
                f"{', '.join(_FEATURES)}."
            )
    return [name for name in _FEATURES if name in names or "all" in names]


def check_fluency(settings: TrainSettings) -> None:
    """Refuse what would fail only after the long stages."""
    names, normalise = chosen_features(settings), settings.fluency.normalise
    if settings.system not in ("phrase", "syntax") and (names or normalise != "none"):
        raise HpbgpuError(
            f"The fluency settings do not fit system={settings.system}. "
            "Use system=phrase or system=syntax, or leave them out."
        )
    if normalise == "fluency" and not names:
        raise HpbgpuError(
            "fluency.normalise=fluency has no feature to work on. Add fluency.features=words."
        )
    if "tags" in names:
        treebank = settings.data.target_treebank
        check_treebank(treebank, "data.target_treebank", settings.encoding, need_trees=False)


def add_fluency(run: Run, model: Model) -> None:
    settings, orders = run.settings.fluency, run.settings.fluency.count_order - 1
    makers = {
        "words": (_word_part, "Fluency", [0.02, 0.02]),
        "tags": (_tag_part, "TagFluency", [0.03, 0.03]),
        "counts": (_count_part, "NgramCounts", [0.005] * orders),
    }
    for chosen in chosen_features(run.settings):
        (make, name, weights), part = makers[chosen], f"fluency_{chosen}"
        model.parts[part] = make(run, model.parts["lm"])
        model.features.append(FeatureSpec("fluency", name, weights, {"part": part}))
    model.features = normalised_features(model.features, settings.normalise)


def normalised_features(specs: list[FeatureSpec], how: str) -> list[FeatureSpec]:
    """`how` is a value of `fluency.normalise`."""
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


def _unigrams(text: Ragged, lm: Part) -> Array:
    """Add-one frequencies in the model's words. Its own lowest order counts contexts instead."""
    counts = 1 + np.bincount(text.values, minlength=len(lm.arrays["table.words"]))
    counts[: END + 1] = 0
    counts[END] = 1 + text.rows
    logs = np.log(np.maximum(counts, 1) / counts.sum()).astype(np.float32)
    logs[BEGIN] = lm.arrays["ngrams.log_prob"][1 + BEGIN]  # so that its ratio is 1
    return logs


def _word_part(run: Run, lm: Part) -> Part:
    def build(_: Path) -> Part:
        ids = run.data.target_words.ids_in(Vocabulary.from_array(lm.arrays["words"]))
        text = run.bitext.target
        return Part.of(ids=ids, unigrams=_unigrams(Ragged(ids[text.values], text.offsets), lm))

    return run.stages.run("fluency_words", [run.aligned, lm], build)


def _tag_part(run: Run, _: Part) -> Part:
    settings = run.settings
    text = run.data.target.take(example_pairs(run.data.target, settings.fluency.tagged_words))
    assert settings.data.target_treebank
    tagger = trained_tagger(run, settings.data.target_treebank)
    found = target_tags(replace(run, data=replace(run.data, target=text)), tagger)
    tags, names = Ragged(found.values.astype(np.int32) + RESERVED, found.offsets), Vocabulary(TAGS)
    order, longest = settings.fluency.tag_order, settings.phrase.max_length

    def build(_: Path) -> Part:
        log.addFilter(_no_word_of_discounts)
        try:
            lm = lm_part(names, estimate(tags, len(names), order, run.space), run.space)
        finally:
            log.removeFilter(_no_word_of_discounts)
        tagged = TaggedText.of(text, tags, run.words[1], longest)
        own = Part.of(tagged=tagged, unigrams=_unigrams(tags, lm))
        return Part(lm.arrays | own.arrays, lm.meta | {"longest": longest})

    inputs = [Part.of(text=text, tags=tags), run.words[1], order, longest]
    return run.stages.run("fluency_tags", inputs, build)


def _no_word_of_discounts(record: logging.LogRecord) -> bool:
    """There are so few tags that their lower orders always take the fallback discounts."""
    return "discounts" not in str(record.msg)


def _count_part(run: Run, _: Part) -> Part:
    order = run.settings.fluency.count_order
    return run.stages.run(
        "fluency_counts",
        [run.aligned, order],
        lambda _: Part.of(table=CountTable.of(run.bitext.target, run.words[1], order)),
    )
