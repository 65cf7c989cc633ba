"""The stages that extract a table of rules or phrases, and score its words."""

from __future__ import annotations

from pathlib import Path

from hpbgpu.core.parts import Part
from hpbgpu.core.progress import log
from hpbgpu.grammar.extract import extract_rules
from hpbgpu.grammar.settings import GrammarSettings
from hpbgpu.pipeline.disk import grammar_need
from hpbgpu.pipeline.model import FeatureSpec, Model
from hpbgpu.pipeline.run import Run
from hpbgpu.pipeline.tables import grammar_part, runs_part

_MUCH_DISK = 10**10


def extracted_grammar(run: Run, settings: GrammarSettings) -> Part:
    def extract(_: Path) -> Part:
        if need and need.peak > _MUCH_DISK and settings.loose and settings.max_gaps:
            log.info("grammar.loose=false would give several times fewer rules, and take less.")
        table = extract_rules(run.bitext, run.words, settings, run.space.workers, run.space)
        return grammar_part(table, run.data.source_words, run.data.target_words)

    if need := grammar_need(run.bitext, run.words[1], settings):
        run.stages.expect({"grammar": need})
    return run.stages.run("grammar", [run.aligned, settings], extract)


def table_parts(run: Run, grammar: Part, lm: Part) -> dict[str, Part]:
    """The parts that every model has."""
    log.info(
        "The grammar has %d rules, and the language model %d n-grams.",
        grammar.meta["rules"],
        lm.meta["ngrams"],
    )
    runs = run.stages.run("lm_runs", [grammar, lm], lambda _: runs_part(grammar, lm, run.space))
    return {"grammar": grammar, "lm": lm, "lm_runs": runs}


def table_model(
    run: Run, lm: Part, settings: GrammarSettings, features: list[FeatureSpec]
) -> Model:
    parts = table_parts(run, extracted_grammar(run, settings), lm)
    return Model(parts, features, run.settings.search)
