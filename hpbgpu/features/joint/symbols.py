"""A batch's rules as the joint model reads them, and the state that it keeps."""

from __future__ import annotations

import numpy as np

from hpbgpu.core.arrays import Array, Ragged, ranges
from hpbgpu.core.jit import inline, kernel
from hpbgpu.core.trie import Trie
from hpbgpu.features.joint.affiliation import affiliation, affiliations
from hpbgpu.grammar.table import GAPS, MAX_GAPS, SHAPE, Shapes
from hpbgpu.search.contract import CLOSE, OPEN, TABLE, Batch, Rules
from hpbgpu.text.vocabulary import BEGIN

# The columns of a symbol. WORD is a target row, or `-1 - g` for gap g. PLACE is the position in
# the rule of the affiliated source word, and bit g of PASSED says that gap g comes before that.
WORD, PLACE, PASSED = range(3)
# The columns of a state: the first two words with their source tokens, which are scored again
# when more is known; the last two words; and the span's width less one. 0 is no word.
FIRST, FIRST_TOKEN, SECOND, SECOND_TOKEN, LAST_BUT_ONE, LAST, STRETCH = range(7)
STATE_SIZE = 7


def rule_symbols(batch: Batch, target_row: Array) -> Ragged:
    """Each rule's symbols in target order. Every rule has both gaps, where its runs meet; a gap
    that it lacks gets the empty child. CLOSE has none at all, which gives it one state."""
    rules, table = batch.rules, batch.table
    depths, lengths = np.empty((len(rules.kind), 3), np.int32), np.empty(len(rules.kind), np.int64)
    _measure(table.runs.levels, rules, depths, lengths)
    if batch.offers:
        offered, offers = batch.offered()
        depths[offered, batch.word_run] = batch.offers.words.lengths[offers]
        lengths[offered] = batch.offers.words.lengths[offers] + MAX_GAPS
    symbols = Ragged.from_lengths(np.empty((lengths.sum(), 3), np.int32), lengths)
    _spell(table.runs, rules, depths, target_row, symbols)
    _place(table.shapes, rules, batch.shape_groups(), batch.word_run, symbols)
    if batch.offers:
        words = batch.offers.words.take(offers)
        places = ranges(symbols.offsets[offered] + batch.word_run, words.lengths)
        symbols.values[places, WORD] = target_row[words.values]
        symbols.values[places, PLACE] = affiliations(batch.offers.links.take(offers), words)
    return symbols


@kernel
def _measure(levels: Array, rules: Rules, depths: Array, lengths: Array) -> None:
    for rule in range(len(lengths)):
        (one, two, three, _), first, second, third = rules.targets[rule], 0, 0, 0
        for start in levels[1:]:
            first, second, third = (
                first + (one >= start),
                second + (two >= start),
                third + (three >= start),
            )
        depths[rule, 0], depths[rule, 1], depths[rule, 2] = first, second, third
        length = first + second + third + MAX_GAPS
        lengths[rule] = (
            2 if rules.kind[rule] == OPEN else 0 if rules.kind[rule] == CLOSE else length
        )


@kernel
def _spell(runs: Trie, rules: Rules, depths: Array, target_row: Array, out: Ragged) -> None:
    for rule in range(len(rules.kind)):
        symbols, start = out.values[out.offsets[rule] : out.offsets[rule + 1]], 0
        if rules.kind[rule] == OPEN or rules.kind[rule] == CLOSE:
            symbols[:, WORD] = BEGIN
            continue
        for run_number in range(MAX_GAPS + 1):
            node, end = np.uint32(rules.targets[rule, run_number]), start + depths[rule, run_number]
            for place in range(end - 1, start - 1, -1):
                symbols[np.uint64(place), WORD] = target_row[np.uint32(runs.symbol[node])]
                node = np.uint32(runs.parent[node])
            if run_number < MAX_GAPS:
                symbols[np.uint64(end), WORD] = -1 - run_number
            start = end + 1


@kernel
def _place(
    shapes: Shapes, rules: Rules, alike: tuple[Array, Array], word_run: int, out: Ragged
) -> None:
    """Affiliate the words of the first rule of each shape. The others copy from that one."""
    (groups, firsts), (values, offsets) = alike, out
    for rule in range(len(groups)):
        symbols, first = values[offsets[rule] : offsets[rule + 1]], firsts[np.uint32(groups[rule])]
        if rules.kind[rule] != TABLE:
            symbols[:, PLACE:] = 0
        elif first == rule or offsets[first + 1] - offsets[first] != len(symbols):
            for place in range(len(symbols)):  # the stack's predecessor is not in the shape
                _affiliate(shapes, rules.targets[rule, SHAPE], place - word_run, symbols[place])
        else:
            known = values[offsets[first] :]
            for place in range(len(symbols)):
                symbols[place, PLACE], symbols[place, PASSED] = (
                    known[place, PLACE],
                    known[place, PASSED],
                )


@inline
def _affiliate(shapes: Shapes, shape: int, target: int, symbol: Array) -> None:
    layout, (links, offsets) = shapes.layout[shape], shapes.links
    symbol[PLACE] = symbol[PASSED] = 0
    if symbol[WORD] >= 0:
        own = links[offsets[shape] : offsets[shape + 1]]
        symbol[PLACE] = affiliation(own, target, layout[GAPS + 1], layout[GAPS + 3])
        for gap in range(MAX_GAPS):
            symbol[PASSED] += (0 <= layout[GAPS + 2 * gap] < symbol[PLACE]) << gap
