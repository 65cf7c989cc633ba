"""`reordering=path` (Nguyen and Vogel, 2013): a derivation scored as a phrase-based path.

Each run of target words is cut, from the left, into the longest phrase pairs that it holds.
Unaligned words at a phrase pair's edge are ignored, in counting and in decoding.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hpbgpu.align.links import Bitext
from hpbgpu.core.arrays import Array, Ragged, offsets_of, ranges
from hpbgpu.core.hashing import MULTIPLIER, hash_rows
from hpbgpu.core.workers import Workers
from hpbgpu.grammar.blocks import (
    LEFT,
    RIGHT,
    TARGET_END,
    TARGET_START,
    LinkIndex,
    find_blocks,
    orientations,
)
from hpbgpu.grammar.table import SHAPE, RuleTable, Shapes
from hpbgpu.reordering.lexicalised.chain import chain_geometry, orientation, unit_ranks
from hpbgpu.reordering.lexicalised.links import ShapeLinks, items
from hpbgpu.reordering.lexicalised.rule import SMOOTHING
from hpbgpu.reordering.lexicalised.tables import (
    RuleOrientations,
    assemble,
    distinct_rows,
    distributions,
)

_RULES_AT_ONCE = 200_000


class Cuts(NamedTuple):
    pieces: Ragged  # by shape, (pieces, 6): a block within the rule, its run, and see below
    usable: Array  # (shapes,) bool
    geometry: Array


# A piece's orientation against the one before it in its run, or -1 for the run's first.
_RUN, _AGAINST_PREVIOUS = 4, 5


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
    opens_piece, cursor = opens_item[:-1].copy(), np.flatnonzero(opens_item[:-1])
    while len(cursor):
        usable[links.shape[cursor[best[cursor] < 0]]] = False
        cursor = end_link[best[cursor[best[cursor] >= 0]]]
        cursor = cursor[~opens_item[cursor]]
        opens_piece[cursor] = True

    unit = np.cumsum(opens_piece)
    starts, ranks = unit_ranks(links.rank, unit)
    against = np.where(
        opens_item[starts], -1, orientation((np.roll(ranks[0], 1), np.roll(ranks[1], 1)), ranks)
    )
    kept = (links.item[starts] % 2 == 0) & usable[links.shape[starts]]
    starts, shape = starts[kept], links.shape[starts[kept]]
    origins = np.stack([index.source_offsets[shape], index.target_offsets[shape]], 1).repeat(2, 1)
    pieces = np.column_stack(
        [blocks[best[starts]] - origins, links.item[starts] // 2, against[kept]]
    )
    by_shape = Ragged.from_lengths(pieces, np.bincount(shape, minlength=count))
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


def train_path(
    bitext: Bitext, table: RuleTable, longest: int, workers: Workers
) -> tuple[RuleOrientations, Array]:
    """The model, and which shapes it can score."""
    marked = bitext.with_marks()
    index = LinkIndex.of(marked)
    blocks = find_blocks(
        index, range(marked.source.rows), (longest, longest), loose=False, margin=1
    )
    known, phrase = np.unique(
        _keys(marked.source.values, marked.target.values, blocks), return_inverse=True
    )
    cells = 6 * phrase[:, None] + orientations(index, blocks, longest) + [0, 3]
    counts = np.bincount(cells.ravel(), minlength=6 * len(known)).reshape(-1, 3) + SMOOTHING
    phrase_ids, log_probs = distributions(
        counts / counts.sum(1, keepdims=True), np.full((2, 3), 1 / 3)
    )
    cuts = cut_shapes(table.shapes)

    def describe(first: int) -> tuple[Array, Array]:
        rules = np.arange(first, min(first + _RULES_AT_ONCE, len(table.targets)))
        source = table.sources.sequences(table.source_nodes(rules))
        target = table.runs.sequences(table.targets[rules, :SHAPE].ravel())
        pieces = cuts.pieces.take(table.targets[rules, SHAPE])
        rule, (run, against) = pieces.owners(), pieces.values.T[_RUN:]
        origins = np.stack([source.offsets[rule], target.offsets[3 * rule] - run], 1).repeat(2, 1)
        keys = _keys(source.values, target.values, pieces.values[:, :_RUN] + origins)
        own = phrase_ids.reshape(-1, 2)[np.searchsorted(known, keys)]  # each piece was seen

        ids, values = np.zeros((len(rules), 3, 2), np.int32), np.zeros((len(rules), 6), np.float32)
        for side, outermost in ((LEFT, against < 0), (RIGHT, np.roll(against, -1) < 0)):
            ids[rule[outermost], run[outermost], side] = own[outermost, side]
        inner = np.flatnonzero(against >= 0)
        for side, piece in ((LEFT, inner), (RIGHT, inner - 1)):
            found = against[inner]
            np.add.at(values, (rule[inner], 3 * side + found), log_probs[own[piece, side], found])
        return distinct_rows(np.column_stack([ids.reshape(-1, 6), values.view(np.int32)]))

    parts = workers.map(describe, range(0, len(table.targets), _RULES_AT_ONCE), "cutting rules")
    merged, rows = distinct_rows(np.concatenate([distinct for _, distinct in parts]))
    firsts = offsets_of([len(distinct) for _, distinct in parts])
    pattern = np.concatenate(
        [merged[first + own] for first, (own, _) in zip(firsts, parts, strict=False)]
    )
    ids, values = rows[:, :6].reshape(-1, 3, 2), rows[:, 6:].view(np.float32)
    return assemble(pattern, ids, values, log_probs, cuts.geometry), cuts.usable
