"""The rules that a batch can use: gathered from the table, and ranked."""

from __future__ import annotations

import numpy as np

from hpbgpu.core.arrays import Array, offsets_of
from hpbgpu.core.jit import kernel
from hpbgpu.grammar.table import RuleTable
from hpbgpu.search.contract import CLOSE, COPY, GLUE, OPEN, TABLE, Rules
from hpbgpu.search.offers import Offers
from hpbgpu.text.vocabulary import BEGIN, END

# The first three rule lists are the glue grammar's.
OPEN_LIST, GLUE_LIST, CLOSE_LIST, FIRST_LIST = range(4)
_GLUE_TARGETS = np.array([[1 + BEGIN, 0, 0, 0], [0, 0, 0, 0], [0, 1 + END, 0, 0]], np.int32)


def gather_rules(
    table: RuleTable, sides: Array, copies: Array, words: Array, offers: Offers | None
) -> tuple[Rules, Array]:
    """The glue rules, the rules of `sides`, and a rule for each token of `copies`, which writes
    its one of the target `words`. The last of these are the `offers`. Also the offsets of their
    lists."""
    listed = table.rules_of(sides)
    rows, sizes = listed.values, listed.lengths
    copy_targets = np.zeros((len(copies), 4), np.int32)
    copy_targets[:, 0] = 1 + words
    rules = Rules(
        np.repeat(
            np.array([OPEN, GLUE, CLOSE, TABLE, COPY], np.int8), [1, 1, 1, len(rows), len(copies)]
        ),
        np.concatenate([np.zeros(FIRST_LIST, np.int64), rows, copies]),
        np.concatenate([_GLUE_TARGETS, table.targets.take(rows, axis=0), copy_targets]),
        np.full(FIRST_LIST + len(rows) + len(copies), -1, np.int32),
    )
    if offers:
        rules.offer[-len(offers.tokens) :] = np.arange(len(offers.tokens))
    ones = np.ones(FIRST_LIST + len(copies), np.int64)
    return rules, offsets_of(np.concatenate([ones[:FIRST_LIST], sizes, ones[FIRST_LIST:]]))


def rank_rules(offsets: Array, scores: Array, limit: int) -> tuple[Array, Array]:
    """The best `limit` rules of each list (0 for all) in order, and the new offsets."""
    kept = offsets_of(np.minimum(np.diff(offsets), limit or len(scores)))
    order = np.empty(kept[-1], np.int64)
    _rank(offsets, scores, kept, order)
    return order, kept


@kernel
def _rank(offsets: Array, scores: Array, kept: Array, order: Array) -> None:
    """Insertion sort: tables are stored nearly in order already."""
    for side in range(len(offsets) - 1):
        first, end = kept[side], kept[side + 1]
        for rule in range(offsets[side], offsets[side + 1]):
            place = min(first + rule - offsets[side], end)
            while place > first and scores[order[place - 1]] < scores[rule]:
                if place < end:
                    order[place] = order[place - 1]
                place -= 1
            if place < end:
                order[place] = rule
