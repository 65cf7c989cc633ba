"""`system=syntax` (Germann, 2012): source order lattices, and phrases found on the fly."""

from __future__ import annotations

import dataclasses
from collections.abc import Collection
from pathlib import Path

import numpy as np

from hpbgpu.core.errors import HpbgpuError
from hpbgpu.core.parts import Part
from hpbgpu.core.progress import log
from hpbgpu.grammar.suffix_pairs import IndexedCorpus, PairSettings, estimate_discounts
from hpbgpu.model.description import FeatureSpec, Model
from hpbgpu.model.rule_sources import SUFFIX_ARRAY
from hpbgpu.preorder.order.stages import check_order, order_parts
from hpbgpu.settings.commands import TrainSettings
from hpbgpu.stages.grammar import empty_grammar
from hpbgpu.stages.recipe import SystemRecipe
from hpbgpu.stages.run import Run
from hpbgpu.training.plan import chosen_names


def plain_features() -> list[FeatureSpec]:
    """The weights are a fair start for any language pair."""
    return [
        FeatureSpec("table", "Translation", [0.12, 0.05, 0.10, 0.03], {"columns": [0, 1, 2, 3]}),
        FeatureSpec("lm", "LM", [0.14], {"part": "lm"}),
        FeatureSpec("count", "WordPenalty", [-0.24], {"events": {"word": -1}}),
        FeatureSpec("count", "RulePenalty", [0.06], {"events": {"rule": 1, "copy": 1}}),
        FeatureSpec("count", "Unknown", [-100.0], {"events": {"copy": 1}}, tuned=False),
        FeatureSpec("lattice", "Order", [0.12]),
    ]


def suffix_parts(run: Run, lm: Part) -> dict[str, Part]:
    """The indexed corpus, how to read it, and an empty table with the vocabularies."""
    settings, grammar = run.settings, run.settings.grammar
    longest = settings.phrase.max_length
    indexed = run.stages.run(
        "suffix_array",
        [run.aligned, longest],
        lambda _: Part.of(corpus=IndexedCorpus.of(run.bitext, run.words, longest)),
    )
    reading = PairSettings(longest, bool(grammar.loose), settings.syntax.samples, grammar.max_rules)

    def smoothing(_: Path) -> Part:
        corpus, discounts = indexed.record("corpus", IndexedCorpus), np.ones(1)
        if grammar.smoothing == "good_turing":
            discounts = estimate_discounts(corpus, longest, reading.loose)
        return Part.of(dataclasses.asdict(reading), discounts=discounts)

    lookup = run.stages.run("lookup", [indexed, reading, grammar.smoothing], smoothing)
    return {SUFFIX_ARRAY: indexed, "lookup": lookup, "grammar": empty_grammar(run), "lm": lm}


class Syntax(SystemRecipe):
    def validate(self, settings: TrainSettings, named: Collection[str]) -> TrainSettings:
        """With no distortion model, the search makes no jumps."""
        if "distance" not in chosen_names(settings, "reordering"):
            if "search.distortion_limit" in named and (limit := settings.search.distortion_limit):
                raise HpbgpuError(
                    "system=syntax follows its lattice in order, so search.distortion_limit="
                    f"{limit} would do nothing. Add reordering=distance to let it jump."
                )
            search = dataclasses.replace(settings.search, distortion_limit=0)
            settings = dataclasses.replace(settings, search=search)
        check_order(settings)
        return settings

    def plain_model(self, run: Run, lm: Part) -> Model:
        settings = run.settings
        if settings.fluency.features == "auto" and not settings.data.target_treebank:
            log.info("There is no data.target_treebank, so fluency on tags is left out.")
        parts = suffix_parts(run, lm) | order_parts(run)
        return Model(parts, plain_features(), settings.search, decoder="stack")


SYNTAX = Syntax()
