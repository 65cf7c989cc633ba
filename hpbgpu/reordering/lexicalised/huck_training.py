"""Estimating `reordering=huck`: each rule's orientations against adjacent blocks of any size."""

from __future__ import annotations

import numpy as np

from hpbgpu.align.links import Bitext
from hpbgpu.core.arrays import Array
from hpbgpu.core.streaming.workspace import Workspace
from hpbgpu.grammar.blocks import LEFT, MONOTONE, RIGHT, SWAP, TARGET_START, LinkIndex, orientations
from hpbgpu.grammar.extract import Extraction
from hpbgpu.grammar.occurrences import Occurrences
from hpbgpu.grammar.table import SHAPE, RuleTable, Shapes
from hpbgpu.grammar.tallies import tally
from hpbgpu.reordering.lexicalised.huck import UNSCORED, WAITS
from hpbgpu.reordering.lexicalised.in_blocks import RULE_BYTES, Patterns, joined_geometry
from hpbgpu.reordering.lexicalised.links import ShapeLinks
from hpbgpu.reordering.lexicalised.tables import (
    GEOMETRY,
    OTHER_KINDS,
    RuleOrientations,
    distributions,
)
from hpbgpu.reordering.orientation.gaps import shape_blocks
from hpbgpu.reordering.orientation.labels import LABEL_MASK, gap_labels

SMOOTHING = 0.5


def gap_codes(shapes: Shapes) -> Array:
    """The geometry that `huck.py` describes."""
    links, labels = ShapeLinks.of(shapes), gap_labels(shapes, corners=False) & LABEL_MASK
    geometry = np.full((len(labels) + OTHER_KINDS, GEOMETRY), UNSCORED, np.int8)
    link = np.flatnonzero(links.item % 2 == 1)
    shape, gap = links.shape[link], links.item[link] // 2
    at_source_edge = links.rank[link] == 0, links.rank[link] == links.last_rank[shape]
    at_target_edge = (
        link == shapes.links.offsets[shape],
        link + 1 == shapes.links.offsets[shape + 1],
    )
    for side, code in zip((LEFT, RIGHT), np.divmod(labels[shape, gap], 3), strict=True):
        code[at_target_edge[side] & at_source_edge[side]] = WAITS + MONOTONE
        code[at_target_edge[side] & at_source_edge[1 - side]] = WAITS + SWAP
        geometry[shape, 2 * gap + side] = code
    _, _, glue, _ = geometry[-OTHER_KINDS:]
    glue[2:4] = MONOTONE  # a glued block has only glued blocks and marks around it
    return geometry


def _observe(pairs: Bitext, phrases: Array, seen: Occurrences) -> tuple[Array, Array]:
    pair = pairs.target.owners()[phrases[:, TARGET_START]]
    found = orientations(LinkIndex.of(pairs.with_marks()), phrases + (2 * pair + 1)[:, None])
    cells = 6 * seen.rules[:, None] + found[seen.instances[:, 0]] + [0, 3]
    return cells.ravel(), np.repeat(seen.weights.astype(np.float32), 2)


def train_huck(
    bitext: Bitext, extraction: Extraction, table: RuleTable, workspace: Workspace
) -> tuple[RuleOrientations, Array]:
    """The model's table, and its guesses for gaps."""
    counts = tally(bitext, extraction, table, _observe, 6, np.float32, workspace)
    totals = counts.sum(0, dtype=np.float64).reshape(2, 3) + 1  # so that none is impossible
    prior = totals / totals.sum(1, keepdims=True)

    geometry = joined_geometry(map(gap_codes, shape_blocks(table.shapes, workspace)))

    def described(rules: slice) -> Array:
        codes = geometry[table.targets[rules, SHAPE], :4].view(np.int32)
        return np.column_stack([counts[rules].view(np.int32), codes])

    patterns = Patterns(map(described, workspace.blocks(len(counts), RULE_BYTES)), 7, workspace)
    rows = patterns.distinct
    seen, codes = rows[:, :6].view(np.float32).reshape(-1, 2, 3), rows[:, 6:].view(np.int8)
    smoothed = (seen + SMOOTHING * prior) / (seen.sum(2, keepdims=True) + SMOOTHING)
    distribution_ids, log_probs = distributions(smoothed.reshape(-1, 3), prior)
    ids = np.zeros((len(rows), 3, 2), np.int32)
    ids[:, 0] = distribution_ids.reshape(-1, 2)

    # A filler's advance is mostly for M, so a gap that is anything else costs about its prior.
    guesses = np.zeros((2, UNSCORED + 1, 3), np.float32)
    for code in range(UNSCORED):
        if code % WAITS != MONOTONE:
            guesses[:, code, code % WAITS] = np.log(prior[:, code % WAITS])
    values = guesses[np.arange(2), codes.reshape(-1, 2, 2)].sum(1).reshape(-1, 6)
    return patterns.assembled(ids, values, log_probs, geometry), guesses
