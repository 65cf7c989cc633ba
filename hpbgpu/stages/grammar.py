"""The stages that extract a table of rules or phrases, and score its words."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path

import numpy as np

from hpbgpu.core.parts import Part
from hpbgpu.core.progress import log
from hpbgpu.grammar.extract import Extraction, extract_rules
from hpbgpu.model.description import FeatureSpec, Model
from hpbgpu.model.tables import grammar_part, runs_part
from hpbgpu.settings.commands import TrainSettings
from hpbgpu.settings.tables import GrammarSettings
from hpbgpu.stages.disk import grammar_need
from hpbgpu.stages.run import Run

_SAMPLE_PAIRS, _FEWEST_SAMPLED = 400, 4000  # a corpus of fewer pairs is not sampled
_MOST_LOOSE_INSTANCES = 200_000_000


def resolve_loose(run: Run) -> Run:
    """Decide `grammar.loose=auto` from the corpus's size, once, so that all stages agree."""
    grammar = run.settings.grammar
    if grammar.loose != "auto":
        return run
    grammar = replace(grammar, loose=True)
    instances = _instances(run, grammar) if run.settings.system == "hiero" else 0
    if instances > _MOST_LOOSE_INSTANCES:
        grammar = replace(grammar, loose=False)
        log.info(
            "Phrases with unaligned edge words would give about %d million rule instances, so "
            "they are left out. grammar.loose=true keeps them.",
            round(instances / 1e6),
        )
    return replace(run, settings=replace(run.settings, grammar=grammar))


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
    """The parts that every model has."""
    log.info(
        "The grammar has %d rules, and the language model %d n-grams.",
        grammar.meta["rules"],
        lm.meta["ngrams"],
    )
    word_runs = run.stages.run(
        "lm_runs", [grammar, lm], lambda _: runs_part(grammar, lm, run.space)
    )
    return {"grammar": grammar, "lm": lm, "lm_runs": word_runs}


def table_model(
    run: Run, lm: Part, settings: GrammarSettings, features: list[FeatureSpec]
) -> Model:
    parts = table_parts(run, extracted_grammar(run, settings), lm)
    return Model(parts, features, run.settings.search)


def phrase_pairs(settings: TrainSettings) -> GrammarSettings:
    """Phrase pairs are the rules with no gaps."""
    longest = settings.phrase.max_length
    return replace(settings.grammar, max_span=longest, max_symbols=longest, max_gaps=0)
