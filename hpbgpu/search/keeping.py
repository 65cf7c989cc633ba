"""Tokens that a translation must keep, such as placeholders and brackets.

A rule is *banned* unless it writes exactly the kept tokens that it reads. Some classes must also
keep their order, and then a rule's gaps matter: swapping two is wrong only if both hold one.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from hpbgpu.core.arrays import Array, offsets_of
from hpbgpu.core.jit import Number, inline, kernel
from hpbgpu.core.trie import Trie
from hpbgpu.grammar.table import GAPS, SHAPE, RuleTable
from hpbgpu.text.vocabulary import GAP, RESERVED, UNKNOWN, Vocabulary

# Bit m of a rule's bans is for the case m = (its first gap holds an ordered token) + 2 * (its
# second does), in source order. So bit 0 bans it everywhere.
CASES = 4
_MULTIPLIER, _GAP_CODE = np.uint64(0x9E3779B97F4A7C15), 200


class _Classes(NamedTuple):
    """By word id, int8: 0 for an ordinary word, positive if it keeps its order, else negative."""

    source: Array
    target: Array


class Keeping:
    def __init__(
        self, class_of: Callable[[str], int], source: Vocabulary, target: Vocabulary
    ) -> None:
        self._class_of = class_of
        self._classes = _Classes._make(
            np.array([0] * RESERVED + list(map(class_of, side.words[RESERVED:])), np.int8)
            for side in (source, target)
        )

    def ordered_before(self, words: Array, spellings: Sequence[str]) -> Array:
        """(tokens + 1,): how many of the tokens before each must keep their order."""
        classes = self._classes.source[words]
        unknown = np.flatnonzero(words == UNKNOWN)
        classes[unknown] = [self._class_of(spellings[token]) for token in unknown.tolist()]
        return offsets_of(classes > 0)

    def bans(self, table: RuleTable, sides: Array) -> Array:
        """uint8, for each rule of each of these source sides."""
        rules, offsets = table.rules_of(sides)
        bans, hashes = np.empty(len(rules), np.uint8), np.empty((2, CASES + 1), np.uint64)
        tries, targets = (table.sources, table.runs), table.targets.take(rules, axis=0)
        _ban(tries, table.shapes.layout, self._classes, sides, offsets, targets, hashes, bans)
        return bans

    def stranded(self, table: RuleTable, words: Array) -> Array:
        """For each word, whether all the rules that translate it alone are banned."""
        sides, side = np.unique(1 + words.astype(np.int64), return_inverse=True)
        usable = offsets_of(self.bans(table, sides) & 1 == 0)
        return (np.diff(usable[table.rules_of(sides).offsets]) == 0)[side]


@inline
def _push(hashes: Array, case: Number, code: Number) -> None:
    hashes[case] = (hashes[case] + np.uint64(code)) * _MULTIPLIER


@inline
def _add_word(hashes: Array, kept: Number) -> None:
    """`hashes` has a side's sequence in each case, and last the sum of all its kept tokens."""
    if kept:
        code = np.uint64(np.int64(kept) + 128) * _MULTIPLIER
        hashes[CASES] += (code ^ code >> np.uint64(29)) * _MULTIPLIER
    for case in range(CASES if kept > 0 else 0):
        _push(hashes, case, kept)


@inline
def _add_gap(hashes: Array, gap: Number) -> None:
    _push(hashes, 1 + gap, _GAP_CODE + gap)
    _push(hashes, CASES - 1, _GAP_CODE + gap)


@kernel
def _ban(
    tries: tuple[Trie, Trie],
    layout: Array,
    classes: _Classes,
    sides: Array,
    offsets: Array,
    targets: Array,
    hashes: Array,
    bans: Array,
) -> None:
    """Both sides are read backwards, as a trie gives them."""
    (sources, runs), source, target = tries, hashes[0], hashes[1]
    for number in range(len(sides)):
        if offsets[number] == offsets[number + 1]:
            continue
        shape = layout[targets[offsets[number], SHAPE]]
        gaps = np.int64(shape[GAPS] >= 0) + np.int64(shape[GAPS + 2] >= 0)
        source[:], node, gap = 0, np.int64(sides[number]), gaps
        while node:
            if sources.symbol[node] != GAP:
                _add_word(source, classes.source[sources.symbol[node]])
            elif gap:
                gap -= 1
                _add_gap(source, gap)
            node = np.int64(sources.parent[node])
        for rule in range(offsets[number], offsets[number + 1]):
            shape = layout[targets[rule, SHAPE]]
            target[:], swapped = 0, np.int64(0 <= shape[GAPS + 2] < shape[GAPS])
            for run in range(gaps, -1, -1):
                node = np.int64(targets[rule, run])
                while node:
                    _add_word(target, classes.target[runs.symbol[node]])
                    node = np.int64(runs.parent[node])
                if run:
                    _add_gap(target, (run - 1) ^ swapped)
            bans[rule] = 0
            for case in range(CASES):
                if source[case] != target[case] or source[CASES] != target[CASES]:
                    bans[rule] |= 1 << case
