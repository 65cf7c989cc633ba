"""From arcs as users list them to a `Lattice`: one token an arc, and every node on a path."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from operator import add, ge
from typing import NamedTuple

import numpy as np

from hpbgpu.core.errors import HpbgpuError
from hpbgpu.text.lattice import Lattice
from hpbgpu.text.limits import MOST_LATTICE_ARCS, MOST_LATTICE_NODES

Scores = tuple[float, ...]

_MOST_STEPS = 50 * MOST_LATTICE_ARCS  # in following empty arcs, whose paths can be countless
_LIMITS = f"the limit is {MOST_LATTICE_NODES:,} nodes and {MOST_LATTICE_ARCS:,} arcs"
_TOO_MANY_PATHS = f"grows too large once its empty arcs are removed: {_LIMITS}. Prune or split it."


class Arc(NamedTuple):
    start: int
    end: int  # a higher node
    scores: Scores  # natural logs
    positions: range  # of its tokens; an empty arc has none


def build_lattice(arcs: list[Arc], tokens: Sequence[str], contiguous: bool = False) -> Lattice:
    """`arcs` are sorted by their start. Paths run from node 0 to the highest one."""
    if not arcs:
        return Lattice.of([])
    goal, values = max(arc.end for arc in arcs), len(arcs[0].scores)
    if not (arcs := _on_paths(arcs, goal)):
        raise HpbgpuError("has no path from its first node to its last. Check the distances.")
    if not all(arc.positions for arc in arcs):
        arcs = _on_paths(_without_empty(arcs, goal), goal)
    if (size := sum(len(arc.positions) for arc in arcs)) > MOST_LATTICE_ARCS:
        raise HpbgpuError(f"has {size:,} arcs, and {_LIMITS}. Prune or split it.")

    # The nodes inside an arc of several tokens come straight after its start.
    steps = []
    for number, (start, end, scores, positions) in enumerate(arcs):
        nodes = [
            (start, 0, 0),
            *((start, number, n) for n in range(1, len(positions))),
            (end, 0, 0),
        ]
        for n, position in enumerate(positions):
            steps.append((nodes[n], nodes[n + 1], position, (0.0,) * values if n else scores))
    steps.sort(key=lambda step: step[0])
    numbers = {node: n for n, node in enumerate(sorted({step[1] for step in steps}), 1)}
    if len(numbers) >= MOST_LATTICE_NODES:
        raise HpbgpuError(f"has {len(numbers) + 1:,} nodes, and {_LIMITS}. Prune or split it.")
    return Lattice(
        [tokens[step[2]] for step in steps],
        np.array([numbers.get(step[0], 0) for step in steps], np.int32),
        np.array([numbers[step[1]] for step in steps], np.int32),
        np.array([step[3] for step in steps], np.float32).reshape(len(steps), values),
        np.array([step[2] for step in steps], np.int32),
        contiguous,
    )


def _on_paths(arcs: list[Arc], goal: int) -> list[Arc]:
    reached, leading = {0}, {goal}
    for arc in arcs:
        if arc.start in reached:
            reached.add(arc.end)
    for arc in reversed(arcs):
        if arc.end in leading:
            leading.add(arc.start)
    return [arc for arc in arcs if arc.start in reached and arc.end in leading]


def _without_empty(arcs: list[Arc], goal: int) -> list[Arc]:
    """An arc takes in the empty arcs before it, and those from its end to the goal."""
    full, empty = defaultdict[int, list[Arc]](list), defaultdict[int, list[Arc]](list)
    for arc in arcs:
        (full if arc.positions else empty)[arc.start].append(arc)
    ways = _empty_ways(empty, sorted({*full, *empty, goal}), len(arcs[0].scores))
    kept: list[Arc] = []
    for node in sorted({0} | {arc.end for arc in arcs if arc.positions}):
        taken = (
            (arc, _sum(before, arc.scores))
            for middle, own in sorted(ways[node].items())
            for before in own
            for arc in full.get(middle, ())
        )
        for arc, scores in taken:
            kept.append(Arc(node, arc.end, scores, arc.positions))
            for after in ways[arc.end].get(goal, ()) if arc.end != goal else ():
                kept.append(Arc(node, goal, _sum(scores, after), arc.positions))
            if len(kept) > 2 * MOST_LATTICE_ARCS:  # some may still be dead ends
                raise HpbgpuError(_TOO_MANY_PATHS)
    return kept


def _empty_ways(
    empty: dict[int, list[Arc]], nodes: list[int], values: int
) -> dict[int, dict[int, list[Scores]]]:
    """From node to node by empty arcs alone: the ways that no other beats in every score."""
    ways: dict[int, dict[int, list[Scores]]] = {}
    steps = 0
    for node in reversed(nodes):
        here = ways[node] = {node: [(0.0,) * values]}
        onward = (
            (end, _sum(arc.scores, rest))
            for arc in empty.get(node, ())
            for end, own in ways[arc.end].items()
            for rest in own
        )
        for end, way in onward:
            rivals = here.get(end, [])
            if (steps := steps + 1 + len(rivals)) > _MOST_STEPS:
                raise HpbgpuError(_TOO_MANY_PATHS)
            if not any(all(map(ge, rival, way)) for rival in rivals):
                here[end] = [*(rival for rival in rivals if not all(map(ge, way, rival))), way]
    return ways


def _sum(first: Scores, second: Scores) -> Scores:
    return tuple(map(add, first, second))
