"""A decoder's trace as trees."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

from hpbgpu.search.contract import CELL, COPY, RULE, TABLE, Batch
from hpbgpu.search.stack.contract import LABEL_BITS, StackBatch
from hpbgpu.search.translations import Trace


@dataclass(eq=False)
class Node:
    """One use of a rule. Spans are half open, and count words of the sentence and translation."""

    edge: int  # a row of `Trace.edges`
    kind: int
    target_start: int
    target_end: int = 0
    source_start: int = 0
    source_end: int = 0
    number: int = 0  # from 1, parents first; 0 for the glue grammar's rules
    origin: str = ""  # of a rule that is not the table's
    children: list[Node] = field(default_factory=list)  # in target order
    # The rule's two sides: a word's position, or the child that fills a gap.
    source: list[int | Node] = field(default_factory=list)
    target: list[int | Node] = field(default_factory=list)


def read_nodes(trace: Trace, translation: int, sentence: int) -> list[Node]:
    """The nodes of one translation's derivation, parents first and in target order.

    A phrase has no children, and the two sentence marks stand around the phrases.
    """
    batch, depths = trace.batch, trace.batch.table.runs.levels
    first_token = int(batch.sentences.offsets[sentence]) + 1
    nodes: list[Node] = []
    path: list[Node] = []
    written = 0
    for edge, run in trace.tours.row(translation).tolist():
        rule = trace.edges[edge, RULE]
        if run == 0:
            nodes.append(
                Node(edge, int(batch.rules.kind[rule]), written, origin=_origin(batch, rule))
            )
            if path:
                path[-1].children.append(nodes[-1])
                path[-1].target.append(nodes[-1])
            path.append(nodes[-1])
        else:
            path.pop()  # the child that has just ended
        node = path[-1]
        if node.kind in (TABLE, COPY):
            words = int(batch.run_lengths(depths, rule, run))
            node.target += range(written, written + words)
            written += words
        node.target_end = written

    if isinstance(batch, StackBatch):
        return _unchained(batch, trace, nodes)
    rules = [node for node in nodes if node.kind in (TABLE, COPY)]
    for number, node in enumerate(rules, 1):
        token, width = divmod(int(trace.edges[node.edge, CELL]), batch.stride)
        node.number, node.source_start = number, token - first_token
        node.source_end = node.source_start + width
    for node in rules:
        _spell_source(node)
    return nodes


def _origin(batch: Batch, rule: int) -> str:
    if batch.offers and (offer := batch.rules.offer[rule]) >= 0:
        return "glossary" if batch.offers.tokens[offer] in batch.offers.terms else "learnt"
    return "copied" if batch.rules.kind[rule] == COPY else ""


def _unchained(batch: StackBatch, trace: Trace, chain: list[Node]) -> list[Node]:
    """The stack decoder's nodes side by side, in target order: each held all before it."""
    nodes, written = chain[::-1], 0
    for number, node in enumerate(nodes):
        node.children, node.target = [], [word for word in node.target if isinstance(word, int)]
        node.target_start, written = written, node.target_end
        if node.kind in (TABLE, COPY):
            tokens = batch.paths.tokens[trace.edges[node.edge, CELL] >> LABEL_BITS]
            positions = batch.positions[tokens[tokens >= 0]].tolist()
            node.number, node.source = number, positions
            node.source_start, node.source_end = min(positions), max(positions) + 1
    return nodes


def _spell_source(node: Node) -> None:
    starting = {child.source_start: child for child in node.children}
    position = node.source_start
    while position < node.source_end:
        child = starting.get(position)
        node.source.append(child or position)
        position = child.source_end if child else position + 1


def top_blocks(nodes: Sequence[Node]) -> Iterator[Node]:
    """The nodes that the glue grammar strings together, left to right."""
    glued = {child for node in nodes if not node.number for child in node.children}
    return (node for node in nodes if node.number and node in glued)
