"""The rule table.

A rule's source side is a path in a trie, with `GAP` for a gap. Its target side is three runs
of words, any of them empty, around at most two gaps. Gaps are numbered in target order.
Its *shape* holds the rest: lengths, where the gaps are, and its most frequent links.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hpbgpu.align.links import Bitext
from hpbgpu.core.arrays import (
    Array,
    Ragged,
    check_array,
    check_offsets,
    offsets_of,
    ranges,
    require,
)
from hpbgpu.core.trie import Trie, build_trie

MAX_GAPS = 2
SHAPE = 3  # the column of `RuleTable.targets` after the runs
# The columns of `Shapes.layout`. Gap g is at `GAPS + 2 * g` in the source and next to that
# in the target; both are -1 if the rule lacks it. Positions count words and gaps.
SOURCE_LENGTH, TARGET_LENGTH, GAPS = range(3)
LAYOUT = GAPS + 2 * MAX_GAPS
_CHECKED_AT_ONCE = 2**18  # shapes


class Shapes(NamedTuple):
    layout: Array  # (shapes, LAYOUT) int32
    links: Ragged  # (links, 2) int32, in target order; each gap has one

    @classmethod
    def from_rows(cls, rows: Ragged) -> Shapes:
        """From rows that each hold a layout and then its links."""
        starts, lengths = rows.offsets[:-1], rows.lengths - LAYOUT
        links = rows.values[ranges(starts + LAYOUT, lengths)].reshape(-1, 2)
        layout = rows.values[starts[:, None] + np.arange(LAYOUT)]
        return cls(layout, Ragged.from_lengths(links, lengths // 2))

    def gaps(self) -> Array:
        """(shapes, gap, source and target position)."""
        return self.layout[:, GAPS:].reshape(-1, MAX_GAPS, 2)

    def as_bitext(self) -> Bitext:
        """Each shape as a sentence pair of nameless words."""
        source, target = (
            Ragged.from_lengths(np.zeros(lengths.sum(), np.int32), lengths)
            for lengths in self.layout.T[:GAPS]
        )
        return Bitext(source, target, self.links)

    def check(self) -> None:
        check_array("shapes", self.layout, np.int32, (None, LAYOUT), (-1, 2**15))
        check_offsets("shape links", self.links.offsets, len(self.layout), len(self.links.values))
        check_array("shape links", self.links.values, np.int32, (None, 2), (0, 2**15))
        values, offsets = self.links
        require(offsets[0] == 0 and offsets[-1] == len(values), "a shape is cut off")
        for start in range(0, len(self.layout), _CHECKED_AT_ONCE):
            block = slice(start, start + _CHECKED_AT_ONCE)
            sizes, bounds = self.layout[block, :GAPS], offsets[start : block.stop + 1]
            require(np.all(sizes >= 0), "a shape is cut off")
            require(np.all(self.gaps()[block] < sizes[:, None]), "a gap lies outside its rule")
            limits = np.repeat(sizes, np.diff(bounds), axis=0)
            require(np.all(values[bounds[0] : bounds[-1]] < limits), "a link leaves its rule")


class RuleTable(NamedTuple):
    sources: Trie
    first_child: Array  # (source nodes + 1,) int64
    first_rule: Array  # (source nodes + 1,) int64; rules are sorted by source side
    targets: Array  # (rules, 4) int32: three nodes of `runs`, and a shape
    scores: Array  # (rules, features) float32, natural logs
    counts: Array  # (rules,) float32: fractional count in training; 0 if unknown
    runs: Trie
    shapes: Shapes

    @classmethod
    def empty(cls, source_words: int, target_words: int) -> RuleTable:
        """No rules, with the usual four scores."""
        none = np.zeros(0, np.int32)
        sources, runs = (build_trie(none, none, none, n)[0] for n in (source_words, target_words))
        rules = np.zeros((0, 4), np.int32), np.zeros((0, 4), np.float32), np.zeros(0, np.float32)
        shape = np.array([0, 0, *[-1] * (LAYOUT - GAPS)], np.int32)  # for the decoder's own rules
        shapes = Shapes.from_rows(Ragged.from_lengths(shape, [LAYOUT]))
        first_rule = np.zeros(sources.size + 1, np.int64)
        return cls(sources, child_offsets(sources), first_rule, *rules, runs, shapes)

    def rules_of(self, sides: Array) -> Ragged:
        """For each of these nodes of `sources`, its rules."""
        first = self.first_rule[sides]
        sizes = self.first_rule[sides + 1] - first
        return Ragged.from_lengths(ranges(first, sizes), sizes)

    def source_nodes(self, rules: Array) -> Array:
        return np.searchsorted(self.first_rule, rules, side="right") - 1

    def check(self, source_words: int, target_words: int) -> None:
        self.sources.check(source_words)
        self.runs.check(target_words)
        self.shapes.check()
        rules, nodes = len(self.targets), self.sources.size
        check_offsets("source children", self.first_child, nodes, nodes)
        check_offsets("source rules", self.first_rule, nodes, rules)
        check_array("targets", self.targets, np.int32, (rules, 4), (0, 2**31))
        require(self.targets[:, :SHAPE].max(initial=0) < self.runs.size, "a run is missing")
        require(self.targets[:, SHAPE].max(initial=-1) < len(self.shapes.layout), "a shape is lost")
        check_array("rule scores", self.scores, np.float32, (rules, None))
        check_array("rule counts", self.counts, np.float32, (rules,))


def child_offsets(trie: Trie) -> Array:
    return offsets_of(np.bincount(trie.parent[1:], minlength=trie.size)) + 1
