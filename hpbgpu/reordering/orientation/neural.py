"""Orientation features that run a PyTorch network: `neural`, and a user's own."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import torch

from hpbgpu.core.arrays import Array
from hpbgpu.core.jit import inline, summing_kernel
from hpbgpu.core.transfer import Transfer
from hpbgpu.neural.weights import StoredNetwork
from hpbgpu.neural.words import stored_rows
from hpbgpu.reordering.network import OrientationNetwork
from hpbgpu.reordering.orientation.feature import (
    UNIFORM,
    Gaps,
    OrientationFeature,
    Work,
    is_uniform,
    read_candidate,
)
from hpbgpu.reordering.orientation.labels import UNSCORED
from hpbgpu.reordering.orientation.neural_network import NeuralNetwork
from hpbgpu.reordering.orientation.tensors import source_log_probs, source_spans
from hpbgpu.search.contract import Batch, CompiledScorer


class NetworkFeature(OrientationFeature):
    """`make` builds the untrained network, and `arrays` holds its weights."""

    def __init__(
        self,
        name: str,
        gaps: Gaps,
        make: Callable[[], OrientationNetwork],
        arrays: dict[str, Array],
    ) -> None:
        super().__init__(name, gaps)
        self._stored, self._host = StoredNetwork(make, arrays), Transfer("cpu")

    def network(self, device: torch.device) -> OrientationNetwork:
        return self._stored.on(device)

    def source_log_probs(self, batch: Batch, transfer: Transfer | None) -> Array:
        if transfer is not None:
            return source_log_probs(self, batch, transfer)
        with self._host.batch():
            return source_log_probs(self, batch, self._host)


class Neural(NetworkFeature):
    has_twin = True

    def __init__(
        self, name: str, gaps: Gaps, arrays: dict[str, Array], words: tuple[int, int]
    ) -> None:
        sides = stored_rows(arrays, "source", words[0]), stored_rows(arrays, "target", words[1])
        sizes = arrays["source.own"].shape[1], arrays["lengths"].shape[1]
        super().__init__(name, gaps, lambda: NeuralNetwork(*sides, *sizes), arrays)

    def network(self, device: torch.device) -> OrientationNetwork:
        network: Any = super().network(device)
        network.precompute()
        return network

    def compiled_scorer(self, batch: Batch) -> CompiledScorer:
        network: Any
        with self._host.batch():
            network, spans = source_spans(self, batch, self._host)
            tensors = (
                network.source_part(spans),
                network.target.row,
                network.target_vectors,
                *network.output.parameters(),
            )
        layers = tuple(tensor.numpy() for tensor in tensors)
        hidden = np.empty(layers[0].shape[1], np.float32)

        def score(candidates: Array, states: Array) -> tuple[Array, Array]:
            work = Work.start(self, batch, candidates, states)
            _score(work, layers, hidden)
            return work.values, work.latest

        return score


@inline
def _log_share(logits: tuple[Any, Any, Any], own: Any) -> Any:
    top = max(logits)
    total = np.exp(logits[0] - top) + np.exp(logits[1] - top) + np.exp(logits[2] - top)
    return logits[own] - top - np.log(total)


@summing_kernel
def _score(work: Work, layers: tuple[Array, ...], hidden: Array) -> None:
    source, word_row, target, weights, bias = layers
    for number in range(len(work.candidates)):
        values = work.values[number]
        values[:] = 0
        for gap in read_candidate(work, number):
            label, row, first, last, before, after = gap
            if label == UNSCORED:
                continue
            span, inside = source[row], (target[word_row[first], 0], target[word_row[last], 1])
            around = target[word_row[before], 2], target[word_row[after], 3]
            for unit in range(len(hidden)):
                total = (
                    span[unit]
                    + inside[0][unit]
                    + inside[1][unit]
                    + around[0][unit]
                    + around[1][unit]
                )
                hidden[unit] = total if total > 0 else 0
            for side, own in ((0, label // 3), (3, label % 3)):
                monotone, swap, far = bias[side], bias[side + 1], bias[side + 2]
                for unit in range(len(hidden)):
                    monotone += weights[side, unit] * hidden[unit]
                    swap += weights[side + 1, unit] * hidden[unit]
                    far += weights[side + 2, unit] * hidden[unit]
                share = _log_share((monotone, swap, far), own)
                values[side + own] += UNIFORM if is_uniform(work, gap) else share
