"""Fitting a model of the words of sentence pairs."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Protocol

import numpy as np
import torch
from torch import Tensor, nn

from hpbgpu.align.links import Bitext
from hpbgpu.core.arrays import Array
from hpbgpu.core.streaming.workspace import IN_MEMORY, occurrences
from hpbgpu.neural.fitting import (
    Batch,
    FitSettings,
    Fitter,
    by_rough_length,
    hiding_chances,
    split_groups,
)
from hpbgpu.text.vocabulary import UNKNOWN

_HELD_OUT_EVERY, _MOST_HELD_OUT = 50, 500  # pairs
_WARM_UP = 0.2  # epochs
# Minibatches grow with the text, by this many words, up to a limit. The high learning rates that
# suit a short run would otherwise be too noisy for a long one.
_WORDS_A_FACTOR, _LARGEST_FACTOR = 400_000, 8


class PairSettings(FitSettings, Protocol):
    rarity: float


class PairFitter(Fitter[Batch]):
    """`sizes` counts each pair's predicted words."""

    def __init__(
        self,
        network: nn.Module,
        bitext: Bitext,
        sizes: Array,
        settings: PairSettings,
        device: torch.device,
    ) -> None:
        super().__init__(network, settings, device)
        self._bitext, self._sizes = bitext, sizes
        every, factor = np.arange(len(sizes)), round(int(sizes.sum()) / _WORDS_A_FACTOR)
        self._batch_size = settings.batch_size * min(max(factor, 1), _LARGEST_FACTOR)
        self._held_out = every[:: max(_HELD_OUT_EVERY, len(every) // _MOST_HELD_OUT)]
        self._training = np.setdiff1d(every, self._held_out) if len(every) > 1 else every
        self._hiding = [
            hiding_chances(occurrences(side.values, IN_MEMORY), settings.rarity)
            for side in bitext[:2]
        ]

    def batch_of(self, pairs: Bitext, random: np.random.Generator | None) -> Batch:
        """Held-out pairs come with no random numbers."""
        raise NotImplementedError

    def summed_loss(self, batch: Batch) -> tuple[Tensor, int]:
        """-ln P of the batch's words, and their number."""
        raise NotImplementedError

    def rate(self, epoch: int, step: int, steps: int) -> float:
        return min(1, (epoch + (step + 1) / steps) / _WARM_UP) * super().rate(epoch, step, steps)

    def _groups(self, pairs: Array, random: np.random.Generator) -> list[Array]:
        pairs = by_rough_length(pairs, self._sizes, random)
        return split_groups(pairs, self._sizes, self._batch_size)

    def epoch_groups(self, random: np.random.Generator) -> list[Array]:
        return self._groups(self._training, random)

    def training_batch(self, sentences: Array, random: np.random.Generator) -> Batch:
        pairs = self._bitext.take(sentences)
        for (words, _), chances in zip(pairs, self._hiding, strict=False):
            words[random.random(len(words), np.float32) < chances[words]] = UNKNOWN
        return self.batch_of(pairs, random)

    def held_out(self) -> Iterator[Batch]:
        self._module.eval()
        for pairs in self._groups(self._held_out, np.random.default_rng(0)):
            yield self.batch_of(self._bitext.take(pairs), None)

    @torch.no_grad()
    def held_out_losses(self) -> dict[str, float]:
        losses, words = zip(*map(self.summed_loss, self.held_out()), strict=True)
        return {"held_out": float(sum(losses)) / sum(words)}
