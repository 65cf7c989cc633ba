"""The score step on a torch device. States stay there, and plans are made there."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import islice

import numpy as np
import torch
from torch import Tensor

from hpbgpu.core.arrays import Array
from hpbgpu.core.transfer import Transfer, with_room
from hpbgpu.search.contract import RULE, Feature, TensorScorer
from hpbgpu.search.scoring import Bound


class TensorScoring:
    """The chart calls it with tensors. As a `Scoring`, it takes candidates from the host, and
    sends back a score and a hash for each, with one synchronisation."""

    def __init__(self, bound: Sequence[Bound[TensorScorer]], transfer: Transfer) -> None:
        self._bound, self._transfer = bound, transfer
        self._weights = transfer.upload(np.concatenate([each.weights for each in bound]))
        # A state's hash is its product with random odd numbers, which takes only two launches.
        columns = sum(each.feature.state_size for each in bound)
        factors = np.random.default_rng(0).integers(-(2**63), 2**63, columns, np.int64) | 1
        self._factors = transfer.upload(factors)
        # All plans as one table, (slots, rules), so that one pass makes all their lists.
        lists = [counts for each in bound for counts in each.plan]
        self._slots = [len(counts) for counts in lists]
        self._plans = np.concatenate(lists, dtype=np.int16) if lists else None
        self._uploaded = None if self._plans is None else transfer.upload(self._plans)
        self._nodes = 1
        self._states = [
            torch.zeros((1, each.feature.state_size), dtype=torch.int32, device=transfer.device)
            for each in bound
        ]
        self._latest: list[Tensor] = []

    def needs(self, rules: Tensor, counts: Tensor) -> Tensor:
        """The entries in each slot of the plans, for `counts` candidates with each of `rules`."""
        if self._uploaded is None:
            return counts[:0]
        return (self._uploaded.index_select(1, rules) * counts).sum(1)

    def score_tensors(self, candidates: Tensor, needs: list[int]) -> tuple[Tensor, Tensor]:
        """Each candidate's weighted score, and the hash of its state."""
        scored = self._scored(candidates, needs)
        self._latest = [latest for _, latest in scored]
        total = (torch.cat([values for values, _ in scored], 1) * self._weights).sum(1)
        return total, (torch.cat(self._latest, 1) * self._factors).sum(1)

    def keep_tensor(self, chosen: Tensor) -> None:
        first, self._nodes = self._nodes, self._nodes + len(chosen)
        for number, latest in enumerate(self._latest):
            states = self._states[number] = with_room(self._states[number], first, self._nodes)
            torch.index_select(latest, 0, chosen, out=states[first : self._nodes])

    def score(self, candidates: Array, scores: Array, hashes: Array) -> None:
        total, hashed = self.score_tensors(*self._from_host(candidates))
        packed = torch.cat([hashed.view(torch.int32), total.view(torch.int32)])
        returned = self._transfer.download(packed)
        hashes += returned[: 2 * len(candidates)].view(np.int64)
        scores += returned[2 * len(candidates) :].view(np.float32)

    def keep(self, chosen: Array, room: int) -> None:
        self.keep_tensor(self._transfer.upload(chosen))

    def values(self, edges: Array) -> dict[Feature, Array]:
        values = torch.cat([values for values, _ in self._scored(*self._from_host(edges))], 1)
        features = [bound.feature for bound in self._bound]
        bounds = np.cumsum([feature.size for feature in features])[:-1]
        return dict(
            zip(features, np.split(self._transfer.download(values), bounds, 1), strict=True)
        )

    def _from_host(self, candidates: Array) -> tuple[Tensor, list[int]]:
        needs = (
            [] if self._plans is None else self._plans.take(candidates[:, RULE], 1).sum(1).tolist()
        )
        return self._transfer.upload(candidates), needs

    def _scored(self, candidates: Tensor, needs: list[int]) -> list[tuple[Tensor, Tensor]]:
        lists = iter(self._lists(candidates, needs))
        return [
            bound.scorer(candidates, states, *islice(lists, len(bound.plan)))
            for bound, states in zip(self._bound, self._states, strict=True)
        ]

    def _lists(self, candidates: Tensor, needs: list[int]) -> list[Tensor]:
        if self._uploaded is None:
            return []
        counts = self._uploaded.index_select(1, candidates[:, RULE]).flatten().long()
        entries, lists, slot = torch.repeat_interleave(counts, output_size=sum(needs)), [], 0
        for slots in self._slots:
            start = sum(needs[:slot])
            end = start + sum(needs[slot : slot + slots])
            lists.append(entries[start:end] - slot * len(candidates))
            slot += slots
        return lists
