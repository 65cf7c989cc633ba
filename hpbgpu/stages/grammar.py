"""The stages that index the corpus or extract a table of rules or phrases, and score its words."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path

import numpy as np

from hpbgpu.core.parts import Part
from hpbgpu.core.progress import log
from hpbgpu.grammar.extract import Extraction, extract_rules
from hpbgpu.grammar.index.building import Thresholds, build_index
from hpbgpu.grammar.table import RuleTable
from hpbgpu.model.description import FeatureSpec, Model
from hpbgpu.model.rule_sources import INDEX, SUFFIX_ARRAY, index_part
from hpbgpu.model.tables import grammar_part, runs_part
from hpbgpu.settings.commands import TrainSettings
from hpbgpu.settings.tables import GrammarSettings
from hpbgpu.stages.disk import grammar_need
from hpbgpu.stages.run import Run

_SAMPLE_PAIRS, _FEWEST_SAMPLED = 400, 4000  # a corpus of fewer pairs is not sampled


def _instances(run: Run, settings: GrammarSettings) -> float:
    """How many rule instances the corpus has, by an even sample; or 0 if it is small."""
    bitext = run.bitext
    if bitext.source.rows < _FEWEST_SAMPLED:
        return 0
    sample = bitext.take(np.arange(0, bitext.source.rows, bitext.source.rows // _SAMPLE_PAIRS))
    extraction = Extraction.of(sample, run.words[1], settings)
    found = sum(len(extraction.instances(chunk)[0]) for chunk in extraction.chunks)
    return found * len(bitext.source.values) / len(sample.source.values)


def extracted_grammar(run: Run, settings: GrammarSettings) -> Part:
    def extract(_: Path) -> Part:
        table = extract_rules(run.bitext, run.words, settings, run.space.workers, run.space)
        return grammar_part(table, run.data.source_words, run.data.target_words)

    if instances := _instances(run, settings):
        run.stages.expect({"grammar": grammar_need(instances)})
    return run.stages.run("grammar", [run.aligned, settings], extract)


def table_parts(run: Run, grammar: Part, lm: Part) -> dict[str, Part]:
    """The parts that every model with a stored table has."""
    log.info(
        "The grammar has %d rules, and the language model %d n-grams.",
        grammar.meta["rules"],
        lm.meta["ngrams"],
    )
    parts = {"grammar": grammar}
    add_language_model(run, parts, "lm", lm)
    return parts


def add_language_model(run: Run, parts: dict[str, Part], name: str, lm: Part) -> None:
    """A stored table's runs of words are scored once, here. Other rules are as they are found."""
    parts[name] = lm
    if not parts.keys() & {INDEX, SUFFIX_ARRAY}:
        grammar = parts["grammar"]
        parts[f"{name}_runs"] = run.stages.run(
            f"{name}_runs", [grammar, lm], lambda _: runs_part(grammar, lm, run.space)
        )


def empty_grammar(run: Run) -> Part:
    return grammar_part(RuleTable.empty(*run.words), run.data.source_words, run.data.target_words)


def indexed_model(run: Run, lm: Part, features: list[FeatureSpec]) -> Model:
    settings, thresholds = run.settings.grammar, Thresholds.of(len(run.bitext.source.values))

    def build(_: Path) -> Part:
        index, rules = build_index(run.bitext, run.words, settings, thresholds, run.space)
        return index_part(index, settings, thresholds.common, rules)

    index = run.stages.run(INDEX, [run.aligned, settings, list(thresholds)], build)
    log.info(
        "The grammar has about %d rules and stores %d. The language model has %d n-grams.",
        index.meta["rules"],
        len(index.arrays["index.rules.values"]),
        lm.meta["ngrams"],
    )
    parts = {"grammar": empty_grammar(run), INDEX: index, "lm": lm}
    return Model(parts, features, run.settings.search)


def table_model(
    run: Run, lm: Part, settings: GrammarSettings, features: list[FeatureSpec]
) -> Model:
    parts = table_parts(run, extracted_grammar(run, settings), lm)
    return Model(parts, features, run.settings.search)


def phrase_pairs(settings: TrainSettings) -> GrammarSettings:
    """Phrase pairs are the rules with no gaps."""
    longest = settings.phrase.max_length
    return replace(settings.grammar, max_span=longest, max_symbols=longest, max_gaps=0)
