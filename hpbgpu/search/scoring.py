"""The score step on the CPU: runs compiled scorers and keeps their states."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Generic, NamedTuple, Protocol, TypeVar

import numpy as np

from hpbgpu.core.arrays import Array, with_room
from hpbgpu.core.hashing import mix
from hpbgpu.core.jit import kernel
from hpbgpu.search.contract import CompiledScorer, Feature, Plan

Scorer = TypeVar("Scorer")


class Bound(NamedTuple, Generic[Scorer]):
    """A feature at work on one batch."""

    feature: Feature
    weights: Array  # (size,) float32
    scorer: Scorer
    plan: Plan | None = None


class Scoring(Protocol):
    """The scorers of one backend."""

    def score(self, candidates: Array, scores: Array, hashes: Array) -> None:
        """Add each candidate's weighted score to `scores`, and fold its state into `hashes`."""

    def keep(self, chosen: Array) -> None:
        """These candidates of the last call are the forest's next nodes."""

    def values(self, edges: Array) -> dict[Feature, Array]:
        """The feature values of edges of the finished forest."""


class CompiledScoring:
    def __init__(self, bound: Sequence[Bound[CompiledScorer]]) -> None:
        self._bound = bound
        self._nodes = 1
        self._states = [np.zeros((1, each.feature.state_size), np.int32) for each in bound]
        self._latest: list[Array] = []

    def score(self, candidates: Array, scores: Array, hashes: Array) -> None:
        self._latest = []
        for bound, states in zip(self._bound, self._states, strict=True):
            values, latest = bound.scorer(candidates, states)
            add_weighted(values, bound.weights, scores)
            _fold(latest, hashes)
            self._latest.append(latest)

    def keep(self, chosen: Array) -> None:
        first, self._nodes = self._nodes, self._nodes + len(chosen)
        for number, latest in enumerate(self._latest):
            states = self._states[number] = with_room(self._states[number], first, self._nodes)
            latest.take(chosen, axis=0, out=states[first : self._nodes], mode="clip")

    def values(self, edges: Array) -> dict[Feature, Array]:
        pairs = zip(self._bound, self._states, strict=True)
        return {bound.feature: bound.scorer(edges, states)[0] for bound, states in pairs}


@kernel
def add_weighted(values: Array, weights: Array, scores: Array) -> None:
    for row in range(len(scores)):
        total = np.float32(0)
        for column in range(len(weights)):
            total += values[row, column] * weights[column]
        scores[row] += total


@kernel
def _fold(states: Array, hashes: Array) -> None:
    size = states.shape[1]
    for row in range(len(hashes)):
        hashed = hashes[row]
        for column in range(0, size - 1, 2):
            hashed = mix(hashed, (np.int64(states[row, column]) << 32) + states[row, column + 1])
        hashes[row] = mix(hashed, states[row, size - 1]) if size & 1 else hashed
