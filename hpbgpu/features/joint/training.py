"""Training the joint model, with a sampled softmax that is pulled towards ln Z = 0."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from hpbgpu.align.links import Bitext
from hpbgpu.core.arrays import Array
from hpbgpu.core.parts import Part
from hpbgpu.core.streaming.workspace import IN_MEMORY, Workspace, occurrences
from hpbgpu.features.joint.affiliation import affiliations, windows
from hpbgpu.features.joint.network import JointNetwork
from hpbgpu.neural.pair_fitting import PairFitter
from hpbgpu.neural.words import word_rows
from hpbgpu.settings.features import JointSettings
from hpbgpu.text.vocabulary import BEGIN, BLANK, marked_in_blocks, with_marks

# The chart scores a span's first words before it knows what leads them. This share of the
# training words has its last word but one blanked, and as many again have both.
_BLANKED = 0.08
# The softmax of a word runs over the rows that its group of the minibatch predicts, and some more.
_GROUP_WORDS, _UNIFORM_SAMPLES = 512, 100
_LARGEST_LOGIT = 30.0  # they stand for log probabilities, so only a failing run comes near


class Examples(NamedTuple):
    windows: Array  # (n, window) source words
    history: Array  # (n, 2) target words, the last first
    answers: Array  # (groups, n / groups): places in the group's `rivals`
    rivals: Array  # (groups, rivals): the rows that each group's softmax runs over
    log_chances: Array  # as `rivals`, float32: of each one's being among them; infinite for padding


class _SampledSums(torch.autograd.Function):
    """Each answer's logit, and Z. The logits are the largest tensor, so they change in place."""

    @staticmethod
    def forward(
        context: Any,
        hidden: Tensor,
        weights: Tensor,
        bias: Tensor,
        answers: Tensor,
        log_chances: Tensor,
    ) -> tuple[Tensor, Tensor]:
        """A rival counts for those that were not drawn, and the answer only for itself."""
        masses = torch.baddbmm((bias - log_chances)[:, None], hidden, weights.mT)
        logit = masses.gather(2, answers[..., None]) + log_chances.gather(1, answers)[..., None]
        masses.scatter_(2, answers[..., None], logit).clamp_(
            -2 * _LARGEST_LOGIT, _LARGEST_LOGIT
        ).exp_()
        context.save_for_backward(hidden, weights, answers)
        context.masses = masses
        return logit.flatten(), masses.sum(2).flatten()

    @staticmethod
    def backward(context: Any, *given: Tensor) -> tuple[Tensor | None, ...]:
        hidden, weights, answers = context.saved_tensors
        of_logit, of_sum = (slopes.reshape(*answers.shape, 1) for slopes in given)
        slopes = context.masses.mul_(of_sum).scatter_add_(2, answers[..., None], of_logit)
        return slopes @ weights, slopes.mT @ hidden, slopes.sum(1), None, None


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
        self,
        bitext: Bitext,
        words: tuple[int, int],
        settings: JointSettings,
        device: torch.device,
        space: Workspace = IN_MEMORY,
    ) -> None:
        source, target = (
            word_rows(marked_in_blocks(text, space).values, size, settings.classes)
            for text, size in zip(bitext, words, strict=False)
        )
        self._row, self._joint = target[0], settings
        counts = (
            np.bincount(
                self._row, occurrences(bitext.target.values, space, words[1]), len(target[1])
            )
            + 0.5
        )
        self._shares = counts / counts.sum()
        self.network = JointNetwork(source, target, self._shares, settings)
        fitting: Any = replace(settings, epochs=settings.epochs_for(len(bitext.target.values)))
        super().__init__(self.network, bitext, bitext.target.lengths, fitting, device)

    def batch_of(self, pairs: Bitext, random: np.random.Generator | None) -> Examples:
        (window, history), row = contexts(pairs, self._joint.window), self._row[pairs.target.values]
        if not random:
            rivals = np.arange(len(self._shares))[None]
            return Examples(window, history, row[None], rivals, np.zeros(rivals.shape, np.float32))
        history[random.random((len(row), 1)) < [_BLANKED, 2 * _BLANKED]] = BLANK
        groups = max(1, round(len(row) / _GROUP_WORDS))
        kept = slice(len(row) // groups * groups)
        return Examples(
            window[kept], history[kept], *self._rivals(row[kept].reshape(groups, -1), random)
        )

    def _rivals(self, rows: Array, random: np.random.Generator) -> tuple[Array, Array, Array]:
        """The last three fields of `Examples`, for the rows that each group predicts."""
        size, groups = len(self._shares), np.arange(len(rows))[:, None]
        uniform = random.integers(size, size=(len(rows), _UNIFORM_SAMPLES))
        keys = np.unique(np.hstack([rows, uniform]) + size * groups)
        group, starts = keys // size, np.searchsorted(keys, size * groups)
        place = np.arange(len(keys)) - starts[group, 0]
        rivals = np.zeros((len(rows), place.max() + 1), np.int64)
        log_chances = np.full(rivals.shape, np.inf, np.float32)
        rivals[group, place] = drawn = keys % size
        expected = rows.shape[1] * self._shares[drawn] + _UNIFORM_SAMPLES / size
        log_chances[group, place] = np.log(-np.expm1(-expected))
        return np.searchsorted(keys, rows + size * groups) - starts, rivals, log_chances

    def scores(self, batch: Examples) -> tuple[Tensor, Tensor]:
        """Each word's logit, and ln Z."""
        window, history, answers, rivals, log_chances = map(self.upload, batch)
        hidden = self.network(window, history).view(*answers.shape, -1)
        logit, sums = _SampledSums.apply(
            hidden, *self.network.outputs(rivals), answers, log_chances
        )
        return logit, sums.log()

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
