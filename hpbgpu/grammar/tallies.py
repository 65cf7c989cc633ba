"""Counting something for each rule of a finished table, a few chunks of its corpus at a time."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np
from numpy.typing import DTypeLike

from hpbgpu.align.links import Bitext
from hpbgpu.core.arrays import Array
from hpbgpu.core.progress import progress
from hpbgpu.core.streaming.workspace import Spilled, Workspace
from hpbgpu.grammar.blocks import TARGET_START
from hpbgpu.grammar.extract import Extraction
from hpbgpu.grammar.occurrences import Occurrences, RuleFinder
from hpbgpu.grammar.pieces import some_pairs
from hpbgpu.grammar.table import RuleTable

# Gets a chunk's sentence pairs, its phrases within those, and its occurrences, whose instances
# count within those phrases. Gives cells of the flattened counts, and what to add to each.
Observe = Callable[[Bitext, Array, Occurrences], tuple[Array, Array]]

_PHRASE_BYTES = 1000  # of working memory


def tally(
    bitext: Bitext,
    extraction: Extraction,
    table: RuleTable,
    observe: Observe,
    columns: int,
    dtype: DTypeLike,
    workspace: Workspace,
) -> Array:
    """Sum what `observe` reports for each rule, as (rules, columns).

    Amounts are added in the corpus's order, so rounding does not depend on the workers.
    """
    counts, chunks = workspace.zeros((len(table.targets), columns), dtype), extraction.chunks
    groups = workspace.groups(list(map(len, chunks)), _PHRASE_BYTES)
    finder = RuleFinder(extraction, table)
    work = partial(_observed, bitext, extraction, finder, observe, workspace.holding(0))
    results = workspace.workers.spread(work, (chunks[some.start : some.stop] for some in groups))
    for cells, amounts in progress(results, "counting", len(groups)):
        workspace.add(counts.reshape(-1), cells.pop(), amounts.pop().astype(dtype))
    return counts


def _observed(
    bitext: Bitext,
    extraction: Extraction,
    finder: RuleFinder,
    observe: Observe,
    workspace: Workspace,
    chunks: list[range],
) -> tuple[Spilled, Spilled]:
    seen = [(np.zeros(0, np.int64), np.zeros(0, np.float32))]
    for chunk in filter(len, chunks):
        phrases = extraction.corpus.phrases[chunk.start : chunk.stop]
        ends = phrases[[0, -1], TARGET_START]
        first, last = np.searchsorted(bitext.target.offsets, ends, side="right") - 1
        origin = np.repeat([side.offsets[first] for side in bitext[:2]], 2).astype(np.int32)
        found = finder.occurrences(chunk)
        found = found._replace(instances=np.maximum(found.instances - chunk.start, -1))
        seen.append(observe(some_pairs(bitext, range(first, last + 1)), phrases - origin, found))
    cells, amounts = map(np.concatenate, zip(*seen, strict=True))
    return workspace.keep(cells), workspace.keep(amounts)
