"""An orientation classifier in the stack decoder.

A phrase's left orientation is scored when it is placed, with the previous phrase's last word as
its context. Its right orientation is scored with the next phrase, whose first word is then known.
Both are judged against blocks of any size, as in training.

Two neighbouring phrases look to the classifier like the gaps of a rule with no words, so the
chart's scorers do the work: once for the earlier gap, and once for the later.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from hpbgpu.core.arrays import Array
from hpbgpu.reordering.orientation.feature import LABELS, SPAN, OrientationFeature, Sources
from hpbgpu.reordering.orientation.instances import BEFORE
from hpbgpu.reordering.orientation.labels import UNSCORED
from hpbgpu.search.contract import CELL, FIRST_CHILD, RULE, Batch, CompiledScorer, TensorScorer
from hpbgpu.search.stack.contract import (
    BLOCK_AFTER,
    BLOCK_BEFORE,
    BLOCKS,
    LABEL_BITS,
    StackBatch,
    StackFeature,
    StackGuide,
)
from hpbgpu.text.vocabulary import BLANK

if TYPE_CHECKING:
    from torch import Tensor

    from hpbgpu.core.transfer import Transfer

# Rule 0 scores nothing, 1 + o the first gap with right orientation o, and 4 + o the second gap
# with left orientation o.
_RIGHT, _LEFT = 1, 4
_PAIR_RULES = np.zeros((7, LABELS + 2), np.int32)
_PAIR_RULES[:, LABELS:] = UNSCORED
_PAIR_RULES[_RIGHT:_LEFT, LABELS], _PAIR_RULES[_LEFT:, LABELS + 1] = [0, 1, 2], [0, 3, 6]


class PhraseOrientation(StackFeature):
    """A state is the last phrase's first and last target word, and its path."""

    size = 6
    state_size = 3
    reads = BLOCKS

    def __init__(self, classifier: OrientationFeature) -> None:
        self.name, self.has_twin, self.classifier = (
            classifier.name,
            classifier.has_twin,
            classifier,
        )

    def _pairs(self, batch: Batch) -> Batch:
        assert isinstance(batch, StackBatch)
        if self not in batch.memo:
            paths = batch.paths
            lengths = np.sum(paths.tokens >= 0, axis=1)
            last = paths.tokens[np.arange(len(lengths)), lengths - 1]
            tokens = np.column_stack([paths.tokens[:, 0], last, paths.around]).clip(min=0)
            words = batch.sentences.values[tokens]
            if self.classifier.gaps.settings.context == "rule":
                words[:, BEFORE:] = BLANK
            sources = Sources(words, tokens.astype(np.int64), lengths, 1)
            batch.memo[self] = self.classifier.over(batch, sources, _PAIR_RULES)
        pairs: Batch = batch.memo[self]
        return pairs

    def _ends(self, batch: Batch) -> Array:
        """(rules, 2): each rule's first and last word. OPEN has its mark in the first run."""
        targets, ends = batch.rules.targets, batch.of_table(self.classifier.gaps.of).run_ends
        return ends.take(targets[:, 0] + targets[:, 1], axis=0)

    def stack_guide(
        self, batch: StackBatch, weights: Array, transfer: Transfer | None
    ) -> StackGuide:
        log_probs = self.classifier.source_log_probs(self._pairs(batch), transfer)
        return StackGuide(paths=log_probs * weights)

    def compiled_scorer(self, batch: Batch) -> CompiledScorer:
        scorer, ends = self.classifier.compiled_scorer(self._pairs(batch)), self._ends(batch)

        def score(candidates: Array, states: Array) -> tuple[Array, Array]:
            count, cell = len(candidates), candidates[:, CELL]
            phrases = np.empty((2, count, 3), np.int32)
            states.take(candidates[:, FIRST_CHILD], axis=0, out=phrases[0], mode="clip")
            phrases[1, :, :SPAN] = ends.take(candidates[:, RULE], axis=0)
            phrases[1, :, SPAN] = cell >> LABEL_BITS
            real = phrases[:, :, SPAN] > 0
            pairs = np.zeros((2, count, 4), np.int32)
            pairs[0, :, RULE] = (_RIGHT + (cell >> BLOCK_AFTER & 3)) * (real[0] & real[1])
            pairs[1, :, RULE] = (_LEFT + (cell >> BLOCK_BEFORE & 3)) * real[1]
            pairs[:, :, FIRST_CHILD:CELL] = np.arange(2 * count).reshape(2, count).T
            values = scorer(pairs.reshape(-1, 4), phrases.reshape(-1, 3))[0]
            values[count:, 3:] = values[:count, 3:]
            return values[count:], phrases[1]

        return score

    def tensor_scorer(self, batch: Batch, transfer: Transfer) -> TensorScorer:
        import torch

        from hpbgpu.core.transfer import rows

        scorer = self.classifier.tensor_scorer(self._pairs(batch), transfer)
        ends = transfer.upload(self._ends(batch))

        def score(candidates: Tensor, states: Tensor) -> tuple[Tensor, Tensor]:
            count, cell = len(candidates), candidates[:, CELL]
            earlier = rows(states, candidates[:, FIRST_CHILD])
            later = torch.cat([rows(ends, candidates[:, RULE]), cell[:, None] >> LABEL_BITS], 1)
            real = later[:, SPAN] > 0
            right = (_RIGHT + (cell >> BLOCK_AFTER & 3)) * (real & (earlier[:, SPAN] > 0))
            rules = torch.cat([right, (_LEFT + (cell >> BLOCK_BEFORE & 3)) * real])
            own = torch.arange(count, dtype=torch.int32, device=cell.device)
            children = own.repeat(2)
            pairs = torch.stack([rules, children, children + count, 0 * rules], 1)
            scored = torch.cat([own, own + 3 * count])  # first gaps, and then second ones
            values = scorer(pairs, torch.cat([earlier, later]), scored)[0]
            return torch.cat([values[count:, :3], values[:count, 3:]], 1), later

        return score
