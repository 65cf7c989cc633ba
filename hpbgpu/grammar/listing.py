"""Rules as another tool's file lists them, and their conversion to a rule table."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hpbgpu.align.links import parse_link
from hpbgpu.core.arrays import Array, Ragged, offsets_of, ranges
from hpbgpu.core.hashing import group, hash_rows
from hpbgpu.core.trie import build_trie
from hpbgpu.grammar.table import GAPS, LAYOUT, MAX_GAPS, RuleTable, Shapes, child_offsets
from hpbgpu.text.fields import Fields
from hpbgpu.text.vocabulary import GAP

SEPARATOR = "|||"
LONGEST_SIDE = 1000  # symbols


class Listing(NamedTuple):
    source: Ragged  # word ids and GAP
    target: Ragged
    links: Ragged  # from `sorted_links`; each gap has exactly one
    scores: Array  # (rules, features)
    counts: Array


class Columns:
    """The `|||`-separated columns of a block's non-empty lines."""

    def __init__(self, fields: Fields) -> None:
        lines = np.flatnonzero(fields.lines.lengths)
        self.fields = fields
        self.starts, self.ends = fields.lines.offsets[lines], fields.lines.offsets[lines + 1]
        bars = np.flatnonzero((fields.spellings == SEPARATOR)[fields.lines.values])
        self._first_bar = np.searchsorted(bars, self.starts)
        self._bars = np.append(bars, len(fields.lines.values))

    def _bar(self, number: int) -> Array:
        later = np.minimum(self._first_bar + number, len(self._bars) - 1)
        bars: Array = np.minimum(self._bars[later], self.ends)
        return bars

    def has(self, number: int) -> Array:
        """Which lines reach this column, even if it is empty."""
        return self._bar(number - 1) < self.ends

    def column(self, number: int, drop_last: bool = False) -> Ragged:
        """Token positions, one row a line; empty where a line has fewer columns."""
        starts = self._bar(number - 1) + 1 if number else self.starts
        lengths = np.maximum(self._bar(number) - starts - drop_last, 0)
        return Ragged.from_lengths(ranges(starts, lengths), lengths)

    def refuse(self, lines: Array, problem: str) -> None:
        """Raise at the first of `lines`, a mask or indices."""
        self.fields.refuse(self.starts[lines], problem)


def gaps_in(side: Ragged) -> Array:
    return np.bincount(side.owners()[side.values == GAP], minlength=side.rows)


def read_rule_links(columns: Columns, number: int, source: Ragged, target: Ragged) -> Ragged:
    """The links in a column, in the order written."""
    tokens = columns.column(number)
    links = columns.fields.convert(tokens.values, parse_link, np.int32).reshape(-1, 2)
    sizes = np.stack([source.lengths, target.lengths], 1)[tokens.owners()]
    outside = np.any((links < 0) | (links >= sizes), axis=1)
    columns.fields.refuse(tokens.values[outside], "{} is not a link inside this rule. Correct it.")
    return Ragged(links, tokens.offsets)


def check_sides(columns: Columns, source: Ragged, target: Ragged) -> None:
    """Refuse rules that the decoder can't apply."""
    gaps, owners = gaps_in(source), source.owners()
    columns.refuse(gaps > MAX_GAPS, f"this rule has more than {MAX_GAPS} gaps. Remove such rules.")
    columns.refuse(source.lengths == gaps, "this rule has no source word. Remove it.")
    adjacent = (source.values[1:] == GAP) & (source.values[:-1] == GAP) & (np.diff(owners) == 0)
    columns.refuse(owners[1:][adjacent], "this rule has adjacent source gaps. Remove such rules.")
    columns.refuse(
        np.maximum(source.lengths, target.lengths) > LONGEST_SIDE,
        f"a side of this rule has more than {LONGEST_SIDE} symbols. Remove it.",
    )


def to_table(listings: Sequence[Listing], source_words: int, target_words: int) -> RuleTable:
    source, target, links = (Ragged.concatenate([part[i] for part in listings]) for i in range(3))  # type: ignore[misc]
    layout = np.full((source.rows, LAYOUT), -1, np.int32)
    layout[:, :GAPS] = np.stack([source.lengths, target.lengths], 1)
    rule = links.owners()
    of_gap = np.flatnonzero(target.values[target.offsets[rule] + links.values[:, 1]] == GAP)
    second = np.diff(rule[of_gap], prepend=-1) == 0
    for side in range(2):
        layout[rule[of_gap], GAPS + 2 * second + side] = links.values[of_gap, side]

    # A run goes from one gap, or the rule's start, to the next gap or the rule's end.
    gap_at = layout[:, GAPS + 1 :: 2]
    ends = np.column_stack([np.where(gap_at < 0, target.lengths[:, None], gap_at), target.lengths])
    starts = np.column_stack([np.zeros(target.rows, np.int64), ends[:, :MAX_GAPS] + 1])
    word_runs, run_nodes = build_trie(
        target.values,
        (target.offsets[:-1, None] + starts).ravel(),
        np.maximum(ends - starts, 0).ravel(),
        target_words,
    )

    lengths = LAYOUT + 2 * links.lengths
    rows = Ragged.from_lengths(np.empty(lengths.sum(), np.int32), lengths)
    rows.values[rows.offsets[:-1, None] + np.arange(LAYOUT)] = layout
    rows.values[ranges(rows.offsets[:-1] + LAYOUT, lengths - LAYOUT)] = links.values.ravel()
    shape, example = group(hash_rows(*rows))

    sources, nodes = build_trie(source.values, source.offsets[:-1], source.lengths, source_words)
    order = np.argsort(nodes, kind="stable")
    return RuleTable(
        sources,
        child_offsets(sources),
        offsets_of(np.bincount(nodes, minlength=sources.size)),
        np.column_stack([run_nodes.reshape(-1, 3), shape])[order],
        np.concatenate([part.scores for part in listings]).astype(np.float32)[order],
        np.concatenate([part.counts for part in listings]).astype(np.float32)[order],
        word_runs,
        Shapes.from_rows(rows.take(example)),
    )
