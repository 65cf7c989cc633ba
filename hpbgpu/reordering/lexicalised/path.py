"""`reordering=path` (Nguyen and Vogel, 2013): a derivation scored as a phrase-based path.

Each run of target words is cut, from the left, into the longest phrase pairs that it holds.
Unaligned words at a phrase pair's edge are ignored, in counting and in decoding.
"""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import numpy as np

from hpbgpu.align.links import Bitext
from hpbgpu.core.arrays import Array, Ragged, offsets_of, ranges
from hpbgpu.core.hashing import MULTIPLIER, hash_rows
from hpbgpu.core.progress import progress
from hpbgpu.core.streaming.external_sort import Ranking
from hpbgpu.core.streaming.workspace import Column, RaggedColumn, Spilled, Workspace
from hpbgpu.grammar.blocks import (
    LEFT,
    RIGHT,
    TARGET_END,
    TARGET_START,
    LinkIndex,
    find_blocks,
    orientations,
)
from hpbgpu.grammar.pieces import some_pairs
from hpbgpu.grammar.table import SHAPE, RuleTable, Shapes
from hpbgpu.reordering.lexicalised.chain import chain_geometry, orientation, unit_ranks
from hpbgpu.reordering.lexicalised.in_blocks import RULE_BYTES, Patterns, joined_geometry
from hpbgpu.reordering.lexicalised.links import ShapeLinks, items
from hpbgpu.reordering.lexicalised.rule import SMOOTHING
from hpbgpu.reordering.lexicalised.tables import (
    RuleOrientations,
    distributions,
)
from hpbgpu.reordering.orientation.gaps import shape_blocks

_WORD_BYTES, _CUT_RULE_BYTES = 1000, 1200  # of working memory


class Cuts(NamedTuple):
    phrase_pairs: Ragged  # by shape, (pairs, 6): a block within the rule, its run, and see below
    usable: Array  # (shapes,) bool
    geometry: Array


# A phrase pair's orientation against the one before it in its run, or -1 for the run's first.
_WORD_RUN, _AGAINST_PREVIOUS = 4, 5


def cut_shapes(shapes: Shapes) -> Cuts:
    links, count = ShapeLinks.of(shapes), len(shapes.layout)
    index, longest = links.link_index, int(shapes.layout.max())
    blocks = find_blocks(index, range(count), (longest, longest), loose=False)
    first_link, end_link = index.target_links[blocks[:, TARGET_START : TARGET_END + 1]].T
    within = np.flatnonzero(links.item[first_link] == links.item[end_link - 1])
    best = np.full(len(links.item), -1)  # by link: the longest block that starts with it
    np.maximum.at(best, first_link[within], within)

    usable = _runs_are_aligned(shapes, links)
    opens_item = np.diff(5 * links.shape + links.item, prepend=-1, append=-1) != 0
    opens_pair, cursor = opens_item[:-1].copy(), np.flatnonzero(opens_item[:-1])
    while len(cursor):
        usable[links.shape[cursor[best[cursor] < 0]]] = False
        cursor = end_link[best[cursor[best[cursor] >= 0]]]
        cursor = cursor[~opens_item[cursor]]
        opens_pair[cursor] = True

    unit = np.cumsum(opens_pair)
    starts, ranks = unit_ranks(links.rank, unit)
    against = np.where(
        opens_item[starts], -1, orientation((np.roll(ranks[0], 1), np.roll(ranks[1], 1)), ranks)
    )
    kept = (links.item[starts] % 2 == 0) & usable[links.shape[starts]]
    starts, shape = starts[kept], links.shape[starts[kept]]
    origins = np.stack([index.source_offsets[shape], index.target_offsets[shape]], 1).repeat(2, 1)
    phrase_pairs = np.column_stack(
        [blocks[best[starts]] - origins, links.item[starts] // 2, against[kept]]
    )
    by_shape = Ragged.from_lengths(phrase_pairs, np.bincount(shape, minlength=count))
    return Cuts(by_shape, usable, chain_geometry(links, unit))


def _runs_are_aligned(shapes: Shapes, links: ShapeLinks) -> Array:
    """Which shapes have a link in each of their runs of words, on both sides."""
    count, index = len(shapes.layout), links.link_index
    aligned = np.ones(count, np.bool_)
    sides = (index.source_offsets, index.source_links), (index.target_offsets, index.target_links)
    for side, (offsets, links_before) in enumerate(sides):
        shape = np.repeat(np.arange(count), np.diff(offsets))
        item = 5 * shape + items(
            shapes.gaps()[shape, :, side], np.arange(len(shape)) - offsets[shape]
        )
        aligned[shape[np.bincount(item, np.diff(links_before))[item] == 0]] = False
    return aligned


def _keys(source: Array, target: Array, blocks: Array) -> Array:
    """A hash of each block's words."""
    hashes = []
    for words, (start, end) in ((source, blocks.T[:2]), (target, blocks.T[2:])):
        hashes.append(hash_rows(words[ranges(start, end - start)], offsets_of(end - start)))
    return hashes[0] * MULTIPLIER + hashes[1]


def _phrases(bitext: Bitext, longest: int, pairs: range) -> tuple[Array, Array]:
    """The key and the orientations of each tight phrase pair."""
    marked = some_pairs(bitext, pairs).with_marks()
    index = LinkIndex.of(marked)
    blocks = find_blocks(index, range(len(pairs)), (longest, longest), loose=False, margin=1)
    keys = _keys(marked.source.values, marked.target.values, blocks)
    return keys, orientations(index, blocks, longest)


def _phrase_table(bitext: Bitext, longest: int, workspace: Workspace) -> tuple[Array, Array, Array]:
    """The phrase pairs' keys in order, their (pairs, 2) rows of `log_probs`, and that."""
    tasks, keys, labels = workspace.groups(bitext.source.lengths, _WORD_BYTES), [], []
    workspace = workspace.holding(100 * len(bitext.source.values))
    for observed in workspace.workers.stream(partial(_phrases, bitext, longest), tasks):
        keys.append(workspace.keep(observed[0]))
        labels.append(workspace.keep(observed[1]))
    ranking, known = Ranking.of(Spilled.read, keys, workspace), Column(workspace, np.int64)
    for distinct in ranking.distinct():
        known.append(distinct)
    counts = workspace.zeros(6 * ranking.size, np.int32)
    for number, spilled in enumerate(labels):
        cells = 6 * ranking.ranks(number).astype(np.int64)[:, None] + spilled.pop() + [0, 3]
        workspace.add(counts, cells.ravel(), np.ones(cells.size, np.int32))
        keys[number].discard()
    ranking.discard()

    sides = counts.reshape(-1, 3)
    seen = Patterns(
        (sides[block] for block in workspace.blocks(len(sides), RULE_BYTES)), 3, workspace
    )
    smoothed = seen.distinct + SMOOTHING
    ids, log_probs = distributions(
        smoothed / smoothed.sum(1, keepdims=True), np.full((2, 3), 1 / 3)
    )
    pattern, rows = seen.numbers.finish(), Column(workspace, np.int32)
    for block in workspace.blocks(len(pattern), RULE_BYTES):
        rows.append(ids[pattern[block]])
    return known.finish(), rows.finish().reshape(-1, 2), log_probs


def _all_cuts(shapes: Shapes, workspace: Workspace) -> Cuts:
    phrase_pairs, usable, geometry = RaggedColumn(workspace, np.int32, 6), [], []
    for cuts in map(cut_shapes, shape_blocks(shapes, workspace)):
        phrase_pairs.append(cuts.phrase_pairs)
        usable.append(cuts.usable)
        geometry.append(cuts.geometry)
    return Cuts(phrase_pairs.finish(), np.concatenate(usable), joined_geometry(geometry))


def train_path(
    bitext: Bitext, table: RuleTable, longest: int, workspace: Workspace
) -> tuple[RuleOrientations, Array]:
    """The model, and which shapes it can score."""
    known, phrase_ids, log_probs = _phrase_table(bitext, longest, workspace)
    cuts = _all_cuts(table.shapes, workspace)

    def describe(block: slice) -> Array:
        rules = np.arange(block.start, block.stop)
        source = table.sources.sequences(table.source_nodes(rules))
        target = table.runs.sequences(table.targets[rules, :SHAPE].ravel())
        phrase_pairs = cuts.phrase_pairs.take(table.targets[rules, SHAPE])
        rule, (word_run, against) = phrase_pairs.owners(), phrase_pairs.values.T[_WORD_RUN:]
        origins = np.stack([source.offsets[rule], target.offsets[3 * rule] - word_run], 1).repeat(
            2, 1
        )
        keys = _keys(source.values, target.values, phrase_pairs.values[:, :_WORD_RUN] + origins)
        pair_ids = phrase_ids[np.searchsorted(known, keys)]  # each pair was seen

        ids, values = np.zeros((len(rules), 3, 2), np.int32), np.zeros((len(rules), 6), np.float32)
        for side, outermost in ((LEFT, against < 0), (RIGHT, np.roll(against, -1) < 0)):
            ids[rule[outermost], word_run[outermost], side] = pair_ids[outermost, side]
        inner = np.flatnonzero(against >= 0)
        for side, phrase_pair in ((LEFT, inner), (RIGHT, inner - 1)):
            found = against[inner]
            np.add.at(
                values,
                (rule[inner], 3 * side + found),
                log_probs[pair_ids[phrase_pair, side], found],
            )
        return np.column_stack([ids.reshape(-1, 6), values.view(np.int32)])

    blocks = list(workspace.blocks(len(table.targets), _CUT_RULE_BYTES))
    described = progress(workspace.workers.stream(describe, blocks), "cutting rules", len(blocks))
    patterns = Patterns(described, 12, workspace)
    ids, values = patterns.distinct[:, :6].reshape(-1, 3, 2), patterns.distinct[:, 6:]
    return patterns.assembled(ids, values.view(np.float32), log_probs, cuts.geometry), cuts.usable
