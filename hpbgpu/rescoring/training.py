"""Training a sequence model. The word links guide its attention, which saves most of the epochs
that it would take to find them itself."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from hpbgpu.align.links import Bitext
from hpbgpu.core.arrays import Array
from hpbgpu.neural.pair_fitting import PairFitter
from hpbgpu.rescoring.directions import oriented
from hpbgpu.rescoring.network import Predictions, SequenceNetwork
from hpbgpu.settings.features import SequenceSettings


class Pairs(NamedTuple):
    given: Array  # padded
    history: Array  # padded
    predictions: Predictions
    links: Array  # places in the flattened attention
    shares: Array  # (links,) float32: those of one predicted word sum to 1


class SequenceTrainer(PairFitter[Pairs]):
    def __init__(
        self,
        network: SequenceNetwork,
        bitext: Bitext,
        direction: str,
        settings: SequenceSettings,
        device: torch.device,
    ) -> None:
        sizes = (bitext.source if direction == "inverse" else bitext.target).lengths + 1
        super().__init__(network, bitext, sizes, settings, device)
        self._network, self._direction, self._guidance = network, direction, settings.guidance

    def batch_of(self, pairs: Bitext, random: np.random.Generator | None) -> Pairs:
        marked = oriented(pairs, self._direction).with_marks()
        given, history, plan = self._network.padded(marked.source, marked.target)
        pair, (source, target) = marked.links.owners(), marked.links.values.T
        state, source = (pair * history.shape[1] + target - 1)[target > 0], source[target > 0]
        shares = (1 / np.bincount(state)[state]).astype(np.float32)
        return Pairs(given, history, plan, state * given.shape[1] + source, shares)

    def _losses(self, batch: Pairs) -> tuple[Tensor, Tensor]:
        """Summed: -ln P of the words, and of their links under each layer's attention."""
        states, attention = self._network(self.upload(batch.given), self.upload(batch.history))
        words = self._network.log_probs(states, batch.predictions, self.upload)
        links, shares = self.upload(batch.links), self.upload(batch.shares)
        linked = torch.stack([layer.flatten().index_select(0, links) for layer in attention])
        return -words.sum(), -((linked + 1e-6).log() * shares).mean(0).sum()

    def loss(self, batch: Pairs) -> Tensor:
        words, links = self._losses(batch)
        return (words + self._guidance * links) / len(batch.predictions.states)

    def summed_loss(self, batch: Pairs) -> tuple[Tensor, int]:
        return self._losses(batch)[0], len(batch.predictions.states)
