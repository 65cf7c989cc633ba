"""The score step on the CPU: runs compiled scorers and keeps their states."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Generic, NamedTuple, Protocol, TypeVar

import numpy as np

from hpbgpu.core.arrays import Array
from hpbgpu.core.hashing import mix
from hpbgpu.core.jit import kernel
from hpbgpu.search.contract import CompiledScorer, Feature, Plan

Scorer = TypeVar("Scorer")


class Bound(NamedTuple, Generic[Scorer]):
    """A feature at work on one batch."""

    feature: Feature
    weights: Array  # (size,) float32
    scorer: Scorer
    plan: Plan = ()


class Scoring(Protocol):
    """The scorers of one backend."""

    def score(self, candidates: Array, scores: Array, hashes: Array) -> None:
        """Add each candidate's weighted score to `scores`, and fold its state into `hashes`."""

    def keep(self, chosen: Array, room: int) -> None:
        """These candidates of the last call are the next nodes. The forest has `room` nodes."""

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

    def keep(self, chosen: Array, room: int) -> None:
        first, self._nodes = self._nodes, self._nodes + len(chosen)
        for number, latest in enumerate(self._latest):
            states = self._states[number]
            if room > len(states):
                self._states[number] = np.empty((room, states.shape[1]), np.int32)
                self._states[number][:first] = states[:first]
            latest.take(chosen, axis=0, out=self._states[number][first : self._nodes], mode="clip")

    def values(self, edges: Array) -> dict[Feature, Array]:
        pairs = zip(self._bound, self._states, strict=True)
        return {bound.feature: bound.scorer(edges, states)[0] for bound, states in pairs}


@kernel
def add_weighted(values: Array, weights: Array, scores: Array) -> None:
    if len(weights) == 1:  # the usual case, which runs on vector units
        weight = weights[0]
        for row in range(len(scores)):
            scores[row] += values[row, 0] * weight
        return
    for row in range(len(scores)):
        total = np.float32(0)
        for column in range(len(weights)):
            total += values[row, column] * weights[column]
        scores[row] += total


@kernel
def _fold(states: Array, hashes: Array) -> None:
    size = states.shape[1]
    for column in range(0, size, 2):
        other = np.uint64(min(column + 1, size - 1))
        for row in range(len(hashes)):
            pair = (np.int64(states[row, np.uint64(column)]) << 32) + states[row, other]
            hashes[row] = mix(hashes[row], pair)
