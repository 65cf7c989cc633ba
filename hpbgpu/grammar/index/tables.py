"""Spelling out some patterns' rules as a `RuleTable`, which is all that the search reads."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hpbgpu.core.arrays import Array, Ragged, offsets_of, ranges, with_room
from hpbgpu.core.hashing import MULTIPLIER, mix, scaled
from hpbgpu.core.jit import Number, inline, kernel
from hpbgpu.core.trie import Trie, build_trie
from hpbgpu.grammar.index.corpus import (
    COST_UNITS,
    MARGIN,
    SOURCE_FROM,
    SOURCE_TO,
    SOURCE_WORDS,
    IndexedBitext,
    field,
    gap_count,
    gap_field,
    rule_links,
    target_run,
    target_start,
)
from hpbgpu.grammar.index.instances import LEADING, SIDES, TRAILING
from hpbgpu.grammar.index.patterns import BOUNDS, RUNS
from hpbgpu.grammar.table import (
    GAPS,
    LAYOUT,
    MAX_GAPS,
    SHAPE,
    SOURCE_LENGTH,
    TARGET_LENGTH,
    RuleTable,
    Shapes,
    child_offsets,
)
from hpbgpu.text.vocabulary import GAP

_SHAPE_ROOM = LAYOUT + 2 * (3 * MARGIN + MAX_GAPS) * MARGIN  # no layout's fields give more
_NODES, _SHAPES = range(2)


class _Spelling(NamedTuple):
    """The distinct runs and shapes so far. Each table has, by a hash of a key, its row or 0."""

    counts: Array  # (2,)
    nodes: Array  # int64: parent and word, for the runs of two words or more; row 0 is unused
    depths: Array
    node_table: Array
    shape_keys: Array  # shape 0 is empty, for the decoder's own rules
    shape_table: Array
    shapes: Ragged  # as `Shapes.from_rows` takes them


def rule_table(
    corpus: IndexedBitext, words: tuple[int, int], text: Array, patterns: Array, rules: Ragged
) -> RuleTable:
    """`patterns` has an occurrence in `text` of each pattern, and `rules` its rows of rules."""
    sides = np.flatnonzero(rules.lengths)
    symbols = _source_sides(text, patterns.take(sides // SIDES, axis=0), sides % SIDES)
    sources, nodes = build_trie(symbols.values, symbols.offsets[:-1], symbols.lengths, words[0])
    order, sizes = np.argsort(nodes), np.zeros(sources.size, np.int64)
    sizes[nodes] = rules.lengths[sides]
    listed = rules.values.take(ranges(rules.offsets[sides[order]], sizes[nodes[order]]))
    targets, runs, shapes = _target_sides(corpus, listed, words[1])
    scores = listed["costs"].astype(np.float32)
    scores *= -1 / COST_UNITS
    first_rule, counts = offsets_of(sizes), listed["count"].copy()
    return RuleTable(
        sources, child_offsets(sources), first_rule, targets, scores, counts, runs, shapes
    )


def _source_sides(text: Array, patterns: Array, sides: Array) -> Ragged:
    """A side is seven pieces, any of them empty: gaps, with the three runs between them."""
    starts, lengths = np.full((2, len(sides), BOUNDS + 1), len(text))
    starts[:, 1::2], lengths[:, 1::2] = patterns[:, ::2], patterns[:, 1::2] - patterns[:, ::2]
    lengths[:, 0], lengths[:, -1] = sides & LEADING > 0, sides & TRAILING > 0
    lengths[:, 2:-1:2] = lengths[:, 3::2] > 0
    tokens = ranges(starts.ravel(), lengths.ravel())
    symbols = np.where(tokens < len(text), text.take(tokens, mode="clip"), GAP)
    return Ragged.from_lengths(symbols, lengths.sum(1))


def _target_sides(corpus: IndexedBitext, rules: Array, words: int) -> tuple[Array, Trie, Shapes]:
    targets, most_nodes = np.empty((len(rules), 4), np.int32), _later_words(rules) + 1
    rows = Ragged(np.full(8 * _SHAPE_ROOM, -1, np.int32), np.zeros(len(rules) + 2, np.int64))
    rows.values[:GAPS], rows.offsets[1] = 0, LAYOUT
    work = _Spelling(
        np.ones(2, np.int64),
        np.empty(most_nodes, np.int64),
        np.empty(most_nodes, np.uint8),
        np.zeros(most_nodes + 1, np.int32),
        np.empty(len(rules) + 1, np.int64),
        np.zeros(len(rules) + 2, np.int32),
        rows,
    )
    done = 0
    while (done := _spell(corpus, rules, words, done, work, targets)) < len(rules):
        larger = with_room(rows.values, len(rows.values), 2 * len(rows.values))
        work = work._replace(shapes=(rows := rows._replace(values=larger)))

    # The kernel numbers the deeper nodes as it meets them, and a trie by their depth.
    found, depths = work.nodes[1 : work.counts[_NODES]], work.depths[1 : work.counts[_NODES]]
    order, number = np.argsort(depths, kind="stable"), np.arange(1 + words + len(found), dtype="i4")
    number[1 + words + order] = number[1 + words :].copy()
    targets[:, :SHAPE], found = number[targets[:, :SHAPE]], found[order]
    runs = Trie(
        np.concatenate([np.zeros(1 + words, np.int32), number[found >> 32]]),
        np.concatenate([np.zeros(1, np.int32), np.arange(words), found], dtype=np.int32),
        offsets_of([1, words, *np.bincount(depths)[2:]]),
    )
    return (
        targets,
        runs,
        Shapes.from_rows(rows._replace(offsets=rows.offsets[: work.counts[1] + 1])),
    )


@kernel
def _later_words(rules: Array) -> int:
    """How many target words the rules have that are not the first of a run."""
    count = 0
    for rule in rules:
        for run in range(RUNS):
            begin, end = target_run(rule.layout, run)
            count += max(end - begin - 1, 0)
    return count


@inline
def _number(table: Array, keys: Array, count: Number, key: Number) -> Number:
    """The key's row. A new key gets `count`."""
    slot = np.uint64(scaled(key * MULTIPLIER, len(table)))
    while table[slot] and keys[np.uint32(table[slot])] != key:
        slot = slot + np.uint64(1) if slot + 1 < len(table) else np.uint64(0)
    if not table[slot]:
        table[slot], keys[count] = count, key
    return np.int64(table[slot])


@inline
def _source_position(layout: Number, token: Number) -> Number:
    """Where a token of the phrase pair stands among the rule's words and gaps."""
    position = token
    for gap in range(MAX_GAPS):
        begin, end = gap_field(layout, gap, SOURCE_FROM), gap_field(layout, gap, SOURCE_TO)
        position -= (begin < end <= token) * (end - begin - 1)
    return position


@inline
def _write_shape(corpus: IndexedBitext, rule: Number, row: Array) -> Number:
    layout, gaps, size, position = rule.layout, gap_count(rule.layout), LAYOUT, 0
    origin = target_start(corpus, rule.start, layout)
    length = row[SOURCE_LENGTH] = max(_source_position(layout, field(layout, SOURCE_WORDS)), 1)
    row[GAPS:LAYOUT] = -1
    for run in range(RUNS):
        begin, end = target_run(layout, run)
        for token in corpus.target[origin + begin : origin + end]:
            links = rule_links(token, rule.start, layout)
            for source in range(length):
                row[size], row[size + 1] = source, position
                size += 2 * (links >> source & 1)
            position += 1
        if run < gaps:
            source = _source_position(layout, gap_field(layout, run, SOURCE_FROM))
            row[size] = row[GAPS + 2 * run] = min(max(source, 0), length - 1)
            row[size + 1] = row[GAPS + 2 * run + 1] = position
            size, position = size + 2, position + 1
    row[TARGET_LENGTH] = position
    return size


@kernel
def _spell(
    corpus: IndexedBitext, rules: Array, words: int, first: int, work: _Spelling, targets: Array
) -> int:
    """Returns how many rules are done, which is all unless the shapes need more room."""
    counts, shapes = work.counts, work.shapes
    for number in range(first, len(rules)):
        rule, used = rules[number], shapes.offsets[counts[_SHAPES]]
        if used + _SHAPE_ROOM > len(shapes.values):
            return number
        layout, origin = rule.layout, target_start(corpus, rule.start, rule.layout)
        symbols, gaps = _source_position(layout, field(layout, SOURCE_WORDS)), gap_count(layout)
        shape = mix(MULTIPLIER, symbols)
        for run in range(RUNS):
            (begin, end), node = target_run(layout, run), 0
            for place in range(begin, end):
                token = corpus.target[np.uint64(origin + place)]
                shape = mix(shape, rule_links(token, rule.start, layout))
                if place == begin:
                    node = 1 + token.word
                    continue
                row = _number(work.node_table, work.nodes, counts[_NODES], node << 32 | token.word)
                work.depths[row], node = place - begin + 1, words + row
                counts[_NODES] += row == counts[_NODES]
            targets[number, run] = node
            if run < gaps:
                shape = mix(shape, ~_source_position(layout, gap_field(layout, run, SOURCE_FROM)))
        row = _number(work.shape_table, work.shape_keys, counts[_SHAPES], shape)
        targets[number, SHAPE] = row
        if row == counts[_SHAPES]:
            shapes.offsets[row + 1] = used + _write_shape(corpus, rule, shapes.values[used:])
            counts[_SHAPES] += 1
    return len(rules)
