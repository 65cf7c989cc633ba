"""The stages of the fluency and n-gram count features, for `system=syntax` and `phrase`."""

from __future__ import annotations

import logging
from dataclasses import replace
from pathlib import Path

import numpy as np

from hpbgpu.core.arrays import Array, Ragged
from hpbgpu.core.parts import Part
from hpbgpu.core.progress import log
from hpbgpu.grammar.tagged_text import TaggedText
from hpbgpu.lm.counts import CountTable
from hpbgpu.lm.estimate import estimate
from hpbgpu.model.tables import lm_part
from hpbgpu.parser.stages import example_pairs, target_tags, trained_tagger
from hpbgpu.parser.trees import TAGS
from hpbgpu.stages.run import Run
from hpbgpu.text.vocabulary import BEGIN, END, RESERVED, Vocabulary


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
        tag_part = Part.of(tagged=tagged, unigrams=_unigrams(tags, lm))
        return Part(lm.arrays | tag_part.arrays, lm.meta | {"longest": longest})

    inputs = [Part.of(text=text, tags=tags), run.words[1], order, longest]
    return run.stages.run("fluency_tags", inputs, build)


def _no_word_of_discounts(record: logging.LogRecord) -> bool:
    """A log filter that hides the warning about fallback discounts.

    There are so few tags that their lower orders always take those.
    """
    return "discounts" not in str(record.msg)


def _count_part(run: Run, _: Part) -> Part:
    order = run.settings.fluency.count_order
    return run.stages.run(
        "fluency_counts",
        [run.aligned, order],
        lambda _: Part.of(table=CountTable.of(run.bitext.target, run.words[1], order)),
    )


STAGES = {"words": _word_part, "tags": _tag_part, "counts": _count_part}
