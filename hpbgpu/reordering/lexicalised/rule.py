"""`reordering=rule`: the orientations of each run of a rule's target words, given the rule."""

from __future__ import annotations

import numpy as np

from hpbgpu.align.links import Bitext
from hpbgpu.core.arrays import Array
from hpbgpu.core.streaming.workspace import Workspace
from hpbgpu.grammar.blocks import LEFT, RIGHT, TARGET_END, TARGET_START, LinkIndex
from hpbgpu.grammar.extract import Extraction
from hpbgpu.grammar.occurrences import Occurrences
from hpbgpu.grammar.table import RuleTable
from hpbgpu.grammar.tallies import tally
from hpbgpu.reordering.lexicalised.chain import chain_geometry, orientation, unit_ranks
from hpbgpu.reordering.lexicalised.in_blocks import RULE_BYTES, Patterns, joined_geometry
from hpbgpu.reordering.lexicalised.links import ShapeLinks, aligned_before
from hpbgpu.reordering.lexicalised.tables import (
    NO_PROBABILITY,
    RuleOrientations,
    distributions,
)
from hpbgpu.reordering.orientation.gaps import shape_blocks

SMOOTHING = 0.5


def word_orientations(bitext: Bitext) -> Array:
    """(aligned target words, 2): against the aligned word or mark before, and after."""
    marked = bitext.with_marks()
    index, (_, targets) = LinkIndex.of(marked), marked.link_tokens()
    starts, (lowest, highest) = unit_ranks(
        aligned_before(index.source_links)[index.sources], targets
    )
    between = orientation((lowest[:-1], highest[:-1]), (lowest[1:], highest[1:]))
    marks = np.concatenate([marked.target.offsets[:-1], marked.target.offsets[1:] - 1])
    words = np.flatnonzero(~np.isin(targets[starts], marks))
    return np.stack([between[words - 1], between[words]], 1)


def _observe(pairs: Bitext, phrases: Array, seen: Occurrences) -> tuple[Array, Array]:
    found, aligned = word_orientations(pairs), aligned_before(LinkIndex.of(pairs).target_links)
    # Each phrase's first aligned target word, and the one after its last.
    spans = aligned[phrases[:, TARGET_START : TARGET_END + 1]]
    (whole, *gaps), rules = seen.instances[seen.usual_links].T, seen.rules[seen.usual_links]
    cells, start, end = [], spans[whole, 0], spans[whole, 1]
    for word_run, gap in enumerate([*gaps, np.full(len(whole), -1)]):
        stop = np.where(gap >= 0, spans[gap, 0], end)
        has_link = np.flatnonzero(start < stop)  # a run with no aligned word has no orientation
        for side, word in ((LEFT, start[has_link]), (RIGHT, stop[has_link] - 1)):
            cells.append(18 * rules[has_link] + 6 * word_run + 3 * side + found[word, side])
        start = np.where(gap >= 0, spans[gap, 1], end)
    return np.concatenate(cells), np.ones(sum(map(len, cells)), np.float32)


def train_rule(
    bitext: Bitext, extraction: Extraction, table: RuleTable, workspace: Workspace
) -> RuleOrientations:
    counts = tally(bitext, extraction, table, _observe, 18, np.int32, workspace)
    patterns = Patterns(
        (counts[block] for block in workspace.blocks(len(counts), RULE_BYTES)), 18, workspace
    )
    triples = patterns.distinct.reshape(-1, 3)
    totals = triples.sum(1, keepdims=True)
    ids, log_probs = distributions(
        (triples + SMOOTHING) / (totals + 3 * SMOOTHING), np.full((2, 3), 1 / 3)
    )
    ids[totals[:, 0] == 0] = NO_PROBABILITY
    links = map(ShapeLinks.of, shape_blocks(table.shapes, workspace))
    geometry = joined_geometry(
        chain_geometry(shape_links, shape_links.target) for shape_links in links
    )
    values = np.zeros((len(patterns.distinct), 6))
    return patterns.assembled(ids.reshape(-1, 3, 2), values, log_probs, geometry)
