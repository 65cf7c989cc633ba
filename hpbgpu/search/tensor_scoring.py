"""The score step on a torch device. States stay there; a score and a hash come back."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import torch

from hpbgpu.core.arrays import Array
from hpbgpu.core.transfer import Transfer
from hpbgpu.search.contract import Feature, TensorScorer
from hpbgpu.search.scoring import Bound


class TensorScoring:
    """Implements `Scoring` with one synchronisation a step."""

    def __init__(self, bound: Sequence[Bound[TensorScorer]], transfer: Transfer) -> None:
        self._bound, self._transfer = bound, transfer
        self._weights = transfer.upload(np.concatenate([each.weights for each in bound]))
        # A state's hash is its product with random odd numbers, which takes only two launches.
        columns = sum(each.feature.state_size for each in bound)
        factors = np.random.default_rng(0).integers(-(2**63), 2**63, columns, np.int64) | 1
        self._factors = transfer.upload(factors)
        self._nodes = 1
        self._states = [
            torch.zeros((1, each.feature.state_size), dtype=torch.int32, device=transfer.device)
            for each in bound
        ]
        self._latest: list[torch.Tensor] = []

    def score(self, candidates: Array, scores: Array, hashes: Array) -> None:
        uploaded = self._transfer.upload(candidates)
        scored = [
            bound.scorer(uploaded, states, *self._plan(bound, candidates))
            for bound, states in zip(self._bound, self._states, strict=True)
        ]
        self._latest = [latest for _, latest in scored]
        total = (torch.cat([values for values, _ in scored], 1) * self._weights).sum(1)
        hashed = (torch.cat(self._latest, 1) * self._factors).sum(1)
        packed = torch.cat([hashed.view(torch.int32), total.view(torch.int32)])
        returned = self._transfer.download(packed)
        hashes += returned[: 2 * len(candidates)].view(np.int64)
        scores += returned[2 * len(candidates) :].view(np.float32)

    def _plan(self, bound: Bound[TensorScorer], candidates: Array) -> list[torch.Tensor]:
        return list(map(self._transfer.upload, bound.plan(candidates))) if bound.plan else []

    def keep(self, chosen: Array, room: int) -> None:
        first, self._nodes = self._nodes, self._nodes + len(chosen)
        uploaded = self._transfer.upload(chosen)
        for number, latest in enumerate(self._latest):
            states = self._states[number]
            if self._nodes > len(states):
                self._states[number] = states.new_empty((2 * self._nodes, states.shape[1]))
                self._states[number][:first] = states[:first]
            self._states[number][first : self._nodes] = latest.index_select(0, uploaded)

    def values(self, edges: Array) -> dict[Feature, Array]:
        uploaded = self._transfer.upload(edges)
        return {
            bound.feature: self._transfer.download(
                bound.scorer(uploaded, states, *self._plan(bound, edges))[0]
            )
            for bound, states in zip(self._bound, self._states, strict=True)
        }
