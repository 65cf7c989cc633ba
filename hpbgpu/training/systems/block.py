"""`system=block`: Tillmann's (2004) unigram block models."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from hpbgpu.core.parts import Part
from hpbgpu.core.progress import log
from hpbgpu.grammar.block_counts import BlockCounts, count_orientations
from hpbgpu.grammar.listing import Listing, to_table
from hpbgpu.grammar.pairs import phrases_of
from hpbgpu.grammar.table import SHAPE, RuleTable
from hpbgpu.model.description import FeatureSpec, Model
from hpbgpu.model.tables import grammar_part
from hpbgpu.reordering.phrase.block_orientation import tied_weights
from hpbgpu.settings.tables import BlockSettings, GrammarSettings
from hpbgpu.stages.grammar import extracted_grammar, table_parts
from hpbgpu.stages.recipe import SystemRecipe
from hpbgpu.stages.run import Run

BLOCK, LM, ORIENTATION = "Block", "LM", "Orientation"  # the features that a0, a1 and a2 weigh
COUNTS = "block_counts"
_PAPERS_WEIGHTS = {"s0": (0.77, 0.23), "s1": (0.74, 0.26), "s1_or": (0.66, 0.27, 0.07)}
_WORD_PENALTIES = {"full": -0.9, "first_word": -0.4}  # to start from


def plain_features(settings: BlockSettings) -> list[FeatureSpec]:
    alphas = _PAPERS_WEIGHTS[settings.variant]
    first_word = settings.lm == "first_word"
    lm = {"part": "lm", "first_word": first_word}
    features = [
        FeatureSpec("table", BLOCK, [alphas[0]], {"columns": [0]}),
        FeatureSpec("block" if first_word else "lm", LM, [alphas[1]], lm),
    ]
    if settings.variant == "s1_or":
        options = {**lm, "counts": COUNTS, "floor": settings.floor}
        features.append(FeatureSpec("block", ORIENTATION, tied_weights(*alphas), options))
    if settings.word_penalty:
        weight = _WORD_PENALTIES[settings.lm]
        features.append(FeatureSpec("count", "WordPenalty", [weight], {"events": {"word": -1}}))
    features.append(FeatureSpec("count", "Unknown", [-100.0], {"events": {"copy": 1}}, tuned=False))
    return features


class Block(SystemRecipe):
    def plain_model(self, run: Run, lm: Part) -> Model:
        settings = run.settings.block
        blocks = _frequent_blocks(run)

        def count(_: Path) -> Part:
            table = blocks.record("table", RuleTable)
            return Part.of(counts=count_orientations(run.bitext, table, settings))

        counts = run.stages.run(
            COUNTS, [run.aligned, blocks, settings.max_length, settings.loose], count
        )
        allowed = counts.record("counts", BlockCounts).left >= settings.min_left_count
        allowed &= settings.variant != "s0"
        log.info("%d of the %d blocks may be swapped.", np.count_nonzero(allowed), len(allowed))
        parts = table_parts(run, blocks, lm) | {COUNTS: counts, "swaps": Part.of(allowed=allowed)}
        return Model(parts, plain_features(settings), run.settings.search, decoder="stack")


def _frequent_blocks(run: Run) -> Part:
    """A table of the blocks that pass the threshold. Its one score is ln p(b)."""
    settings = run.settings.block
    longest, least = settings.max_length, settings.least_count()
    extracted = extracted_grammar(
        run,
        GrammarSettings(
            longest, longest, max_gaps=0, loose=settings.loose, smoothing="none", max_rules=0
        ),
    )
    table = extracted.record("table", RuleTable)
    if table.counts.max(initial=0) < least:
        log.warning("No block occurs %d times, so all are kept, as by block.min_count=1.", least)
        least = 1

    def select(_: Path) -> Part:
        kept = np.flatnonzero(table.counts >= least)
        counts, links = table.counts[kept], table.shapes.links.take(table.targets[kept, SHAPE])
        scores = np.log(counts / counts.sum(dtype=np.float64))[:, None]
        blocks = to_table([Listing(*phrases_of(table, kept), links, scores, counts)], *run.words)
        return grammar_part(blocks, run.data.source_words, run.data.target_words)

    return run.stages.run("blocks", [extracted, least], select)


BLOCK_SYSTEM = Block()
