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
    word_runs: Trie,
    scored: list[Scored],
    examples: Sequence[ShapeExamples],
    source_words: int,
    workspace: Workspace,
) -> RuleTable:
    blocks = [(some.symbols, some.sizes.rows) for some in scored]
    sources, nodes = grow_trie(_symbols_at, blocks, source_words, limits.source_symbols, workspace)
    release_freed_memory()
    width, numbers = sources.size // _NODE_SHARDS + 1, Numbering()
    tasks = (
        (some, by_depth, numbers.add(some.shape_hashes.pop()))
        for some, by_depth in zip(scored, nodes, strict=True)
    )
    rules = Shards(list(workspace.workers.stream(partial(_by_node, width, workspace), tasks)))
    shapes = _shapes(corpus, limits, examples, numbers, workspace)

    def in_order(shards: range) -> tuple[Array, Array]:
        block, first = rules.read(shards), shards.start * width
        nodes, count = block["node"] - first, max(min(shards.stop * width, sources.size) - first, 0)
        return block.take(np.argsort(nodes, kind="stable")), np.bincount(nodes, minlength=count)

    first_rule, counts = Column(workspace, np.int64), Column(workspace, np.float32)
    targets, scores = Column(workspace, np.int32, 4), Column(workspace, np.float32, 4)
    first_rule.append(np.zeros(1))
    for block, sizes in workspace.workers.stream(
        in_order, rules.groups(workspace, 6 * RULE.itemsize)
    ):
        first_rule.append(counts.rows + np.cumsum(sizes))
        targets.append(block["target"])
        scores.append(block["scores"])
        counts.append(block["count"])
    rules.discard()
    columns = (column.finish() for column in (first_rule, targets, scores, counts))
    return RuleTable(sources, first_children(sources, workspace), *columns, word_runs, shapes)  # type: ignore[call-arg, arg-type]


def _symbols_at(block: tuple[Spilled, int], place: int) -> Array:
    symbols, sides = block
    return symbols.read_into(symbols.empty(sides), place * sides)


def _by_node(
    width: int, workspace: Workspace, task: tuple[Scored, list[Spilled], Array]
) -> ShardedBlock:
    scored, by_depth, shape_numbers = task
    scored.symbols.discard()
    nodes = np.maximum.reduce(
        [level.pop() for level in by_depth]
    )  # deeper nodes have higher numbers
    rules = scored.rules.pop()
    rules["node"] = np.repeat(nodes, scored.sizes.pop())
    rules["target"][:, SHAPE] = shape_numbers[rules["target"][:, SHAPE]]
    return ShardedBlock.partition(workspace, rules, rules["node"] // width, _NODE_SHARDS)


def _shapes(
    corpus: Corpus,
    limits: Limits,
    examples: Sequence[ShapeExamples],
    numbers: Numbering,
    workspace: Workspace,
) -> Shapes:
    """The table's shapes. They are written in corpus order, and then sorted by their numbers."""
    spelled, row_of = RaggedColumn(workspace, np.int32), np.full(len(numbers.hashes), -1, np.int32)
    count = 0
    for some in examples:
        workspace.relieve()
        shape = numbers.find(some.hashes.pop())
        new = np.flatnonzero(shape >= 0)
        new = new[row_of[shape[new]] < 0]
        row_of[shape[new]] = count + np.arange(len(new))
        spelled.append(shape_rows(corpus, some.instances.pop()[new], limits))
        count += len(new)
    values, offsets = spelled.finish()

    layout, links = Column(workspace, np.int32, LAYOUT), RaggedColumn(workspace, np.int32, 2)
    for block in workspace.blocks(count, 1024):
        starts, ends = (workspace.take(offsets, row_of[block] + end) for end in (0, 1))
        rows = workspace.take(values, ranges(starts, ends - starts))
        block_shapes = Shapes.from_rows(Ragged.from_lengths(rows, ends - starts))
        layout.append(block_shapes.layout)
        links.append(block_shapes.links)
    return Shapes(layout.finish(), links.finish())
