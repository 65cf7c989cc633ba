"""What a report needs of a block system for Tillmann's (2004) two tables."""

from __future__ import annotations

from typing import Any

import numpy as np

from hpbgpu.core.arrays import Array
from hpbgpu.grammar.block_counts import BlockCounts
from hpbgpu.grammar.blocks import SWAP
from hpbgpu.grammar.pairs import phrases_of
from hpbgpu.model.description import Model
from hpbgpu.search.contract import CELL, RULE, TABLE
from hpbgpu.search.stack.contract import ADJACENT
from hpbgpu.search.stream import BatchRunner
from hpbgpu.search.translations import Translations
from hpbgpu.stages.run import Run
from hpbgpu.text.limits import MOST_SEGMENT_TOKENS
from hpbgpu.text.tokens import bare
from hpbgpu.training.dev_set import DevSet
from hpbgpu.training.systems.block import BLOCK, COUNTS, LM, ORIENTATION
from hpbgpu.tune.bleu import bleu
from hpbgpu.tune.resampling import Bootstrap

_LISTED, _RESAMPLES = 20, 1000


def block_record(run: Run, model: Model) -> dict[str, Any]:
    """The weights, and how the dev set is translated; with none, the test set."""
    weights = {spec.name: spec.weights[0] for spec in model.features}
    record: dict[str, Any] = {
        "weights": [weights[name] for name in (BLOCK, LM, ORIENTATION) if name in weights],
        "word_penalty": weights.get("WordPenalty"),
        "blocks": model.parts["grammar"].meta["rules"],
    }
    if not (text := run.data.dev or run.data.test):
        return record
    dev = DevSet(run, model, model.search, text)
    if run.data.dev:
        statistics = dev.decode(dev.system.weights, 1).statistics
        scores = Bootstrap(len(statistics), _RESAMPLES).scores(
            [statistics], lambda totals: bleu(np.array(totals, np.int64))
        )
        record["dev"] = {"bleu": float(scores.runs[0]), "interval": scores.interval()}
    return record | {"swaps": {"in": "dev" if run.data.dev else "test", **_swaps(model, dev)}}


def _swaps(model: Model, dev: DevSet) -> dict[str, Any]:
    segments = [
        segment
        for line in dev.segments
        for segment in (line.split() if len(line) > MOST_SEGMENT_TOKENS else [line])
    ]
    engine = dev.engine
    batches = BatchRunner(engine.decoder).each(
        segments, lambda batch: engine.decode(engine.prepare(batch)[0], 1), _swapped_rules
    )
    swapped = np.concatenate(list(batches))
    rules, times = np.unique(swapped, return_counts=True)
    counts = model.parts[COUNTS].record("counts", BlockCounts)
    commonest = np.lexsort((-counts.left[rules], -times))[:_LISTED]
    rules, times, system = rules[commonest], times[commonest], dev.system
    source, target = (
        [" ".join(bare(vocabulary.words[word]) for word in side.row(n)) for n in range(side.rows)]
        for side, vocabulary in zip(
            phrases_of(system.table, rules), (system.source, system.target), strict=True
        )
    )
    numbers = times.tolist(), counts.left[rules].tolist(), counts.right[rules].tolist()
    rows = zip(source, target, *numbers, strict=True)
    keys = "source", "target", "times", "left", "right"
    return {"count": len(swapped), "commonest": [dict(zip(keys, row, strict=True)) for row in rows]}


def _swapped_rules(_: list[int], found: Translations) -> Array:
    """The table's row for each block with left orientation."""
    assert found.trace is not None
    visits, rules = found.trace.tours.values, found.trace.batch.rules
    edges = found.trace.edges[visits[visits[:, 1] == 0, 0]]
    left = edges[edges[:, CELL] >> ADJACENT & 3 == SWAP, RULE]
    rows: Array = rules.row[left[rules.kind[left] == TABLE]]
    return rows
