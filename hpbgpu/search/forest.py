"""The forest that a decoder returns, and the derivations read from it."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hpbgpu.core.arrays import Array, Ragged
from hpbgpu.core.jit import kernel
from hpbgpu.search.contract import FIRST_CHILD, SECOND_CHILD


class Forest(NamedTuple):
    """Edge `n` is the best way to make node `n`; the edges after those are the other ways.

    Children come before their parents.
    """

    edges: Array  # (edges, 4) int32, with the columns of candidates
    scores: Array  # (edges,) float64: of the best derivation that ends in this edge
    heads: Array  # (edges - nodes,) int32: the node that each other way makes
    goals: Array  # (sentences,) int32

    @property
    def nodes(self) -> int:
        return len(self.edges) - len(self.heads)


class Derivations(NamedTuple):
    """Trees that share their parts. Step 0 stands for "no child"."""

    steps: Array  # (steps, 4) int32: an edge, then the steps of its two children
    roots: Array  # (derivations,) int32, by sentence and then best first
    sentences: Array  # (derivations,)


def best_derivations(forest: Forest) -> Derivations:
    """Few of the forest's nodes are in them, so they get steps of their own, a level at a time."""
    level, count, steps = forest.goals, 1, [np.zeros((1, 4), np.int32)]
    while len(level):
        own, count = forest.edges[level], count + len(level)
        children = own[:, FIRST_CHILD : SECOND_CHILD + 1]
        own[:, 0], level = level, children[children > 0]
        children[children > 0] = count + np.arange(len(level))
        steps.append(own)
    sentences = np.arange(len(forest.goals))
    return Derivations(np.concatenate(steps), (1 + sentences).astype(np.int32), sentences)


def tours(derivations: Derivations, deepest: int) -> Ragged:
    """Each derivation in target order, as rows of (edge, run).

    An edge is met before its first child (run 0), and again after each child (runs 1 and 2).
    """
    offsets = np.zeros(len(derivations.roots) + 1, np.int64)
    stack, room = np.empty((deepest + 1, 2), np.int32), 4 * deepest * len(derivations.roots)
    while True:
        visits = np.empty((room, 2), np.int32)
        _tour(derivations.steps, derivations.roots, stack, visits, offsets)
        if offsets[-1] <= room:
            return Ragged(visits[: offsets[-1]], offsets)
        room = int(offsets[-1])


@kernel
def _tour(steps: Array, roots: Array, stack: Array, visits: Array, offsets: Array) -> None:
    count = 0
    for number in range(len(roots)):
        top = 0
        stack[0, 0], stack[0, 1] = roots[number], 0
        while top >= 0:
            step, word_run = stack[top, 0], stack[top, 1]
            if count < len(visits):
                visits[count, 0], visits[count, 1] = steps[step, 0], word_run
            count += 1
            if FIRST_CHILD + word_run <= SECOND_CHILD and steps[step, FIRST_CHILD + word_run] != 0:
                stack[top, 1] = word_run + 1
                top += 1
                stack[top, 0], stack[top, 1] = steps[step, FIRST_CHILD + word_run], 0
            else:
                top -= 1
        offsets[number + 1] = count


def sum_edges(visits: Ragged, values: Array) -> Array:
    """For each of the `tours`, the sum of its edges' rows of `values`."""
    sums = np.zeros((visits.rows, values.shape[1]))
    _sum_edges(visits, values, sums)
    return sums


@kernel
def _sum_edges(visits: Ragged, values: Array, sums: Array) -> None:
    for tour in range(len(sums)):
        for visit in visits.values[visits.offsets[tour] : visits.offsets[tour + 1]]:
            for column in range(values.shape[1] if visit[1] == 0 else 0):
                sums[tour, column] += values[np.uint32(visit[0]), column]
