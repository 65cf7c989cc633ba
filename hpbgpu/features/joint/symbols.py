"""A batch's rules as the joint model reads them, and the state that it keeps."""

from __future__ import annotations

import numpy as np

from hpbgpu.core.arrays import Array, Ragged
from hpbgpu.core.jit import inline, kernel
from hpbgpu.features.joint.affiliation import affiliation
from hpbgpu.grammar.table import GAPS, MAX_GAPS, SHAPE, RuleTable
from hpbgpu.search.contract import CLOSE, OPEN, TABLE, Batch, Rules
from hpbgpu.text.vocabulary import BEGIN

# The columns of a symbol. WORD is a target row, or `-1 - g` for gap g. PLACE is the position in
# the rule of the affiliated source word, and bit g of PASSED says that gap g comes before that.
WORD, PLACE, PASSED = range(3)
# The columns of a state: the first two words with their source tokens, which are scored again
# when more is known; the last two words; and the span's width less one. 0 is no word.
FIRST, FIRST_TOKEN, SECOND, SECOND_TOKEN, LAST_BUT_ONE, LAST, STRETCH = range(7)
STATE_SIZE = 7


def rule_symbols(table: RuleTable, batch: Batch, target_row: Array) -> Ragged:
    """Each rule's symbols in target order. Every rule has both gaps, where its runs meet; a gap
    that it lacks gets the empty child. CLOSE has none at all, which gives it one state."""
    rules = batch.rules
    depths = np.searchsorted(table.runs.levels, rules.targets[:, :SHAPE], side="right") - 1
    lengths = depths.sum(1) + MAX_GAPS
    lengths[rules.kind == OPEN], lengths[rules.kind == CLOSE] = 2, 0
    symbols = Ragged.from_lengths(np.zeros((lengths.sum(), 3), np.int32), lengths)
    _spell(table, rules, depths, target_row, batch.word_run, symbols)
    return symbols


@inline
def _affiliate(table: RuleTable, shape: int, target: int, symbol: Array) -> None:
    layout, links = table.shapes.layout[shape], table.shapes.links
    shape_links = links.values[links.offsets[shape] : links.offsets[shape + 1]]
    symbol[PLACE] = affiliation(shape_links, target, layout[GAPS + 1], layout[GAPS + 3])
    for gap in range(MAX_GAPS):
        symbol[PASSED] += (0 <= layout[GAPS + 2 * gap] < symbol[PLACE]) << gap


@kernel
def _spell(
    table: RuleTable, rules: Rules, depths: Array, target_row: Array, word_run: int, out: Ragged
) -> None:
    for rule in range(len(rules.kind)):
        symbols, start = out.values[out.offsets[rule] : out.offsets[rule + 1]], 0
        if rules.kind[rule] == OPEN or rules.kind[rule] == CLOSE:
            symbols[:, WORD] = BEGIN
            continue
        for run_number in range(MAX_GAPS + 1):
            node, end = rules.targets[rule, run_number], start + depths[rule, run_number]
            for place in range(end - 1, start - 1, -1):
                symbols[place, WORD] = target_row[table.runs.symbol[node]]
                node = table.runs.parent[node]
                if rules.kind[rule] == TABLE:  # the stack's predecessor is not in the shape
                    _affiliate(table, rules.targets[rule, SHAPE], place - word_run, symbols[place])
            if run_number < MAX_GAPS:
                symbols[end, WORD] = -1 - run_number
            start = end + 1
