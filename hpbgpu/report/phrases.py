"""A stack decoder's derivation as a table: one row a phrase, in target order."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from hpbgpu.core.arrays import Array
from hpbgpu.grammar.block_counts import BlockCounts
from hpbgpu.grammar.blocks import DISCONTINUOUS, MONOTONE, SWAP
from hpbgpu.model.description import FeatureSpec, Model
from hpbgpu.report.derivations import Node
from hpbgpu.report.priors import CLASSIFIERS
from hpbgpu.search.contract import CELL, RULE, TABLE
from hpbgpu.search.stack.contract import LABEL_BITS, StackBatch
from hpbgpu.search.system import System
from hpbgpu.search.translations import Trace

_ORIENTATION_KINDS = "msd", *CLASSIFIERS
_SIDES = {"both": ("previous", "next"), "previous": ("previous",), "next": ("next",)}


class Phrase(NamedTuple):
    node: Node
    rank: int  # among the phrases, in source order
    words: str  # its source words' numbers, from 1
    jump: int  # from the end of the one before; backwards is negative
    orientations: tuple[str, ...]  # under `PhraseTable.headings`
    priors: tuple[float | None, ...]  # of those that were predicted, where it is known
    scores: list[float]  # weighted, by feature


class PhraseTable(NamedTuple):
    headings: list[str]
    features: list[str]
    rows: list[Phrase]
    marks: list[float]  # the scores of the sentence's start and end


def value_names(spec: FeatureSpec) -> list[str]:
    """What a stack feature's values stand for, where that is known."""
    if spec.kind == "block" and "counts" in spec.options:
        return ["p(o)", "neutral blocks", "neutral LM"]
    return [f"{side} {kind}" for side in _sides(spec) for kind in "MSD"]


def phrase_table(
    model: Model,
    system: System,
    trace: Trace,
    nodes: Sequence[Node],
    priors: Mapping[str, list[list[float]]],
) -> PhraseTable:
    """`nodes` are in target order, between the two marks."""
    from hpbgpu.search.stack.fill import Stacks

    batch, edges = trace.batch, np.array([node.edge for node in nodes])
    assert isinstance(batch, StackBatch)
    paths = trace.edges[edges[1:-1], CELL] >> LABEL_BITS
    starts, ends = batch.paths.starts[paths], batch.paths.ends[paths]
    after, before = np.append(starts.min(), ends[:-1]), np.append(-1, starts[:-1])
    jumps = batch.memo[Stacks].jumps(trace.edges[edges[1:-1]]) * np.sign(starts - after)
    adjacent = np.select([starts == after, ends == before], [MONOTONE, SWAP], DISCONTINUOUS)

    values = [trace.values[feature][edges] for feature in system.features]
    columns = {"Orientation": ["MSD"[kind] for kind in adjacent]}
    if "swaps" in model.parts:
        columns = _block_columns(model, trace, edges[1:-1], adjacent)
    shares = {heading: list[float | None]([None] * len(paths)) for heading in columns}
    for spec, scored in zip(model.features, values, strict=True):
        for heading, cells, known in _scored_orientations(spec, scored, priors.get(spec.name)):
            columns[heading], shares[heading] = cells, known

    weights = system.split(system.weights).values()
    scores = np.column_stack(
        [scored @ weight for scored, weight in zip(values, weights, strict=True)]
    )
    ranks = np.argsort(np.argsort(starts)).tolist()
    by_row = (zip(*table.values(), strict=True) for table in (columns, shares))
    words = [_numbers(node) for node in nodes[1:-1]]
    rows = map(Phrase, nodes[1:-1], ranks, words, jumps.tolist(), *by_row, scores[1:-1].tolist())
    names = [spec.name for spec in model.features]
    return PhraseTable(list(columns), names, list(rows), (scores[0] + scores[-1]).tolist())


def _sides(spec: FeatureSpec) -> tuple[str, ...]:
    return _SIDES[spec.options.get("directions", "both")] if spec.kind in _ORIENTATION_KINDS else ()


def _scored_orientations(
    spec: FeatureSpec, values: Array, priors: list[list[float]] | None
) -> Iterator[tuple[str, list[str], list[float | None]]]:
    """For each side: a heading, each phrase's orientation and probability, and its prior.

    An edge holds one log probability a side. That of `next` is the phrase's before it.
    """
    for number, side in enumerate(_sides(spec)):
        logs = values[slice(2, None) if side == "next" else slice(1, -1), 3 * number :][:, :3]
        rows = list(zip(np.abs(logs).argmax(1), logs.sum(1), strict=True))
        cells = [f"{'MSD'[kind]} {np.exp(log):.3f}" if log else "" for kind, log in rows]
        shares = [priors[number][kind] if priors and log else None for kind, log in rows]
        yield f"{spec.name} {side}", cells, shares


def _block_columns(
    model: Model, trace: Trace, edges: Array, adjacent: Array
) -> dict[str, list[str]]:
    counts = model.parts["block_counts"].record("counts", BlockCounts)
    rules = trace.batch.rules.take(trace.edges[edges, RULE])
    return {
        "Orientation": [
            "N",
            *("RLN"[kind] for kind in adjacent[1:]),
        ],  # no block is before the first
        "Left and right counts": [
            f"{counts.left[row]:,} and {counts.right[row]:,}" if kind == TABLE else ""
            for kind, row in zip(rules.kind, rules.row, strict=True)
        ],
    }


def _numbers(node: Node) -> str:
    first, last = node.source_start + 1, node.source_end
    if node.source != list(range(first - 1, last)):  # a lattice's path need not keep their order
        return ", ".join(str(word + 1) for word in node.source if isinstance(word, int))
    return f"{first}\N{EN DASH}{last}" if first < last else str(first)
