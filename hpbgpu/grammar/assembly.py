"""Putting scored shards together as a rule table, which is written from start to end."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from hpbgpu.core.arrays import Array, Ragged, ranges
from hpbgpu.core.memory import release_freed_memory
from hpbgpu.core.streaming.numbering import Numbering
from hpbgpu.core.streaming.shards import ShardedBlock, Shards
from hpbgpu.core.streaming.trie import first_children, grow_trie
from hpbgpu.core.streaming.workspace import Column, RaggedColumn, Spilled, Workspace
from hpbgpu.core.trie import Trie
from hpbgpu.grammar.instances import Corpus, Limits, shape_rows
from hpbgpu.grammar.table import LAYOUT, SHAPE, RuleTable, Shapes

RULE = np.dtype(
    [
        ("node", np.int32),  # of its source side, once that is known
        ("target", np.int32, (4,)),
        ("scores", np.float32, (4,)),
        ("count", np.float32),
    ]
)
_NODE_SHARDS = 4096


class Scored(NamedTuple):
    """The kept rules of some shards, by source side."""

    symbols: Spilled  # each source side's first, then each one's second, …; -1 past its end
    sizes: Spilled  # (source sides,): how many rules each has
    rules: Spilled  # of `RULE`; their shapes are rows of `shape_hashes`
    shape_hashes: Spilled


class ShapeExamples(NamedTuple):
    """An instance of each shape that some chunks have."""

    hashes: Spilled
    instances: Spilled


def assemble(
    corpus: Corpus,
    limits: Limits,
    runs: Trie,
    scored: list[Scored],
    examples: Sequence[ShapeExamples],
    source_words: int,
    space: Workspace,
) -> RuleTable:
    blocks = [(some.symbols, some.sizes.rows) for some in scored]
    sources, nodes = grow_trie(_symbols_at, blocks, source_words, limits.source_symbols, space)
    release_freed_memory()
    width, numbers = sources.size // _NODE_SHARDS + 1, Numbering()
    tasks = (
        (some, own, numbers.add(some.shape_hashes.pop()))
        for some, own in zip(scored, nodes, strict=True)
    )
    rules = Shards(list(space.workers.stream(partial(_by_node, width, space), tasks)))
    shapes = _shapes(corpus, limits, examples, numbers, space)

    def in_order(shards: range) -> tuple[Array, Array]:
        own, first = rules.read(shards), shards.start * width
        nodes, count = own["node"] - first, max(min(shards.stop * width, sources.size) - first, 0)
        return own.take(np.argsort(nodes, kind="stable")), np.bincount(nodes, minlength=count)

    first_rule, counts = Column(space, np.int64), Column(space, np.float32)
    targets, scores = Column(space, np.int32, 4), Column(space, np.float32, 4)
    first_rule.append(np.zeros(1))
    for own, sizes in space.workers.stream(in_order, rules.groups(space, 6 * RULE.itemsize)):
        first_rule.append(counts.rows + np.cumsum(sizes))
        targets.append(own["target"])
        scores.append(own["scores"])
        counts.append(own["count"])
    rules.discard()
    columns = (column.finish() for column in (first_rule, targets, scores, counts))
    return RuleTable(sources, first_children(sources, space), *columns, runs, shapes)  # type: ignore[call-arg, arg-type]


def _symbols_at(block: tuple[Spilled, int], place: int) -> Array:
    symbols, sides = block
    return symbols.read_into(symbols.empty(sides), place * sides)


def _by_node(
    width: int, space: Workspace, task: tuple[Scored, list[Spilled], Array]
) -> ShardedBlock:
    scored, by_depth, shape_numbers = task
    scored.symbols.discard()
    nodes = np.maximum.reduce([own.pop() for own in by_depth])  # deeper nodes have higher numbers
    rules = scored.rules.pop()
    rules["node"] = np.repeat(nodes, scored.sizes.pop())
    rules["target"][:, SHAPE] = shape_numbers[rules["target"][:, SHAPE]]
    return ShardedBlock.partition(space, rules, rules["node"] // width, _NODE_SHARDS)


def _shapes(
    corpus: Corpus,
    limits: Limits,
    examples: Sequence[ShapeExamples],
    numbers: Numbering,
    space: Workspace,
) -> Shapes:
    """They are spelled out in the corpus's order, and then put in their own."""
    spelled, row_of = RaggedColumn(space, np.int32), np.full(len(numbers.hashes), -1, np.int32)
    count = 0
    for some in examples:
        space.relieve()
        shape = numbers.find(some.hashes.pop())
        new = np.flatnonzero(shape >= 0)
        new = new[row_of[shape[new]] < 0]
        row_of[shape[new]] = count + np.arange(len(new))
        spelled.append(shape_rows(corpus, some.instances.pop()[new], limits))
        count += len(new)
    values, offsets = spelled.finish()

    layout, links = Column(space, np.int32, LAYOUT), RaggedColumn(space, np.int32, 2)
    for block in space.blocks(count, 1024):
        starts, ends = (space.take(offsets, row_of[block] + end) for end in (0, 1))
        rows = space.take(values, ranges(starts, ends - starts))
        own = Shapes.from_rows(Ragged.from_lengths(rows, ends - starts))
        layout.append(own.layout)
        links.append(own.links)
    return Shapes(layout.finish(), links.finish())
