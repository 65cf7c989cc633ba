"""Training the joint model, with a sampled softmax that is pulled towards ln Z = 0."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from hpbgpu.align.links import Bitext
from hpbgpu.core.arrays import Array
from hpbgpu.core.parts import Part
from hpbgpu.features.joint.affiliation import affiliations, windows
from hpbgpu.features.joint.network import JointNetwork
from hpbgpu.neural.pair_fitting import PairFitter
from hpbgpu.neural.words import word_rows
from hpbgpu.settings.features import JointSettings
from hpbgpu.text.vocabulary import BEGIN, BLANK, with_marks

# The chart scores a span's first words before it knows what leads them. This share of the
# training words has its last word but one blanked, and as many again have both.
_BLANKED = 0.08
_UNIFORM_SAMPLES = 200  # rows, beside those that the minibatch predicts


class Examples(NamedTuple):
    windows: Array  # (n, window) source words
    history: Array  # (n, 2) target words, the last first
    answers: Array  # (n,): places in `rivals`
    rivals: Array  # the rows that the softmax runs over
    log_chances: Array  # (rivals,) float32: of each one's being among them


def contexts(pairs: Bitext, reach: int) -> tuple[Array, Array]:
    """The window and the history of each target token."""
    source, target, pair = with_marks(pairs.source), pairs.target, pairs.target.owners()
    centres = source.offsets[pair] + 1 + affiliations(pairs.links, target)
    earlier = np.arange(len(pair))[:, None] - [1, 2]
    inside = earlier >= target.offsets[pair, None]
    history = np.where(inside, target.values[earlier.clip(0)], BEGIN)
    return windows(source.values, reach)[centres], history


class JointTrainer(PairFitter[Examples]):
    def __init__(
        self, bitext: Bitext, words: tuple[int, int], settings: JointSettings, device: torch.device
    ) -> None:
        source, target = (
            word_rows(with_marks(text).values, size, settings.classes)
            for text, size in zip(bitext, words, strict=False)
        )
        self._row, self._joint = target[0], settings
        counts = np.bincount(self._row[bitext.target.values], minlength=len(target[1])) + 0.5
        self._shares = counts / counts.sum()
        self.network = JointNetwork(source, target, self._shares, settings)
        super().__init__(self.network, bitext, bitext.target.lengths, settings, device)

    def batch_of(self, pairs: Bitext, random: np.random.Generator | None) -> Examples:
        (window, history), row = contexts(pairs, self._joint.window), self._row[pairs.target.values]
        drawn, chances = np.ones(len(self._shares), np.bool_), np.ones(len(self._shares))
        if random:
            history[random.random((len(row), 1)) < [_BLANKED, 2 * _BLANKED]] = BLANK
            uniform = min(1, _UNIFORM_SAMPLES / len(drawn))
            drawn = random.random(len(drawn)) < uniform
            drawn[row], chances = True, 1 - (1 - uniform) * np.exp(-len(row) * self._shares)
        rivals = np.flatnonzero(drawn)
        log_chances = np.log(chances[rivals], dtype=np.float32)
        return Examples(window, history, np.searchsorted(rivals, row), rivals, log_chances)

    def scores(self, batch: Examples) -> tuple[Tensor, Tensor]:
        """Each word's logit, and ln Z. A rival counts for those that were not drawn."""
        window, history, answers, rivals, log_chances = map(self.upload, batch)
        logits = self.network.logits(self.network(window, history), rivals)
        logit = logits.gather(1, answers[:, None])
        weighted = (logits - log_chances).scatter_(1, answers[:, None], logit)
        losses = torch.nn.functional.cross_entropy(weighted, answers, reduction="none")
        return logit[:, 0], logit[:, 0] + losses

    def loss(self, batch: Examples) -> Tensor:
        logit, log_z = self.scores(batch)
        return (log_z - logit + self._joint.normalising * log_z**2).mean()

    def summed_loss(self, batch: Examples) -> tuple[Tensor, int]:
        logit, log_z = self.scores(batch)
        return (log_z - logit).sum(), len(logit)

    @torch.no_grad()
    def normalising_error(self) -> float:
        """The mean size of ln Z on the held-out words."""
        return float(torch.cat([self.scores(batch)[1] for batch in self.held_out()]).abs().mean())

    def part(self) -> Part:
        return Part.of(
            {"normalising_error": self.normalising_error()}, layers=self.network.layers().stored()
        )
