"""Tillmann's (2004) unigram orientation model, with its default for neutral blocks.

An oriented block scores a0 ln p(b) + a1 ln p(b | b') + a2 ln p_b(o). A neutral one has no third
term, and its first two weights are scaled to sum to 1. Other features give every block the first
two terms. This one adds the third, and what neutral blocks get beyond a0 and a1. So the model
stays linear: see `tied_weights`.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from hpbgpu.core.arrays import Array
from hpbgpu.grammar.block_counts import BlockCounts
from hpbgpu.grammar.blocks import DISCONTINUOUS, MONOTONE, SWAP
from hpbgpu.search.contract import (
    CELL,
    RULE,
    TABLE,
    Batch,
    CompiledScorer,
    Feature,
    Plan,
    TensorScorer,
)
from hpbgpu.search.stack.contract import (
    ADJACENT,
    LABEL_BITS,
    PHRASES,
    StackBatch,
    StackFeature,
    StackGuide,
)
from hpbgpu.text.vocabulary import BEGIN

if TYPE_CHECKING:
    from torch import Tensor

    from hpbgpu.core.transfer import Transfer

_ORIENTATION, _NEUTRAL_BLOCK, _NEUTRAL_LM = range(3)  # the feature's values


def tied_weights(block: float, lm: float, orientation: float) -> list[float]:
    """The feature's weights for a0, a1 and a2, which sum to 1."""
    extra = 1 / (block + lm) - 1
    return [orientation, block * extra, lm * extra]


def orientation_probabilities(counts: BlockCounts, floor: float) -> tuple[Array, Array]:
    """p_b(L) and p_b(R)."""
    seen = np.maximum(counts.left + counts.right, 1)
    return np.maximum(counts.left / seen, floor), np.maximum(counts.right / seen, floor)


def block_orientations(batch: StackBatch) -> Array:
    """(paths, 3): what each of the search's ADJACENT labels means for a block on that path.

    The search calls a first phrase monotone if it opens the source too. Having no predecessor,
    it is neutral here.
    """
    meanings = np.tile(np.arange(3, dtype=np.int32), (len(batch.paths.starts), 1))
    opens = batch.sentences.values[batch.paths.around[:, 0]] == BEGIN
    meanings[opens, MONOTONE] = DISCONTINUOUS
    return meanings


class BlockOrientation(StackFeature):
    """`unigrams` holds each rule's ln p(b), and `lm` is the feature that gives ln p(b | b')."""

    size, reads, has_twin = 3, PHRASES, True

    def __init__(
        self, name: str, unigrams: Array, counts: BlockCounts, floor: float, lm: Feature
    ) -> None:
        self.name, self.state_size = name, lm.state_size
        self._unigrams, self._counts, self._floor, self._lm = unigrams, counts, floor, lm

    def _tables(self, batch: Batch) -> tuple[Array, Array, Array]:
        """Values by rule and orientation, (rules * 3, 3), with 1 for the language model's score;
        the share of that score that each rule knows alone; and `block_orientations`, flat."""
        assert isinstance(batch, StackBatch)
        if self not in batch.memo:
            blocks = np.flatnonzero(batch.rules.kind == TABLE)
            rows = batch.rules.row[blocks]
            values = np.zeros((len(batch.rules.kind), 3, self.size), np.float32)
            values[:, :, _NEUTRAL_LM] = 1
            values[blocks, :, _NEUTRAL_BLOCK] = self._unigrams[rows, None]
            # A block that never had a neighbour has no p_b(o), and stays with the default model.
            counted = self._counts.left[rows] + self._counts.right[rows] > 0
            counts = BlockCounts(*(column[rows[counted]] for column in self._counts))
            probabilities = orientation_probabilities(counts, self._floor)
            for orientation, probability in zip((SWAP, MONOTONE), probabilities, strict=True):
                values[blocks[counted], orientation] = 0
                values[blocks[counted], orientation, _ORIENTATION] = np.log(probability)
            alone = self._lm.rule_values(batch)
            assert alone is not None
            flat = values.reshape(-1, self.size), alone[:, 0], block_orientations(batch).ravel()
            batch.memo[self] = flat
        tables: tuple[Array, Array, Array] = batch.memo[self]
        return tables

    def stack_guide(
        self, batch: StackBatch, weights: Array, transfer: Transfer | None
    ) -> StackGuide:
        table, alone, _ = self._tables(batch)
        values = table.reshape(-1, 3, self.size).copy()
        values[:, :, _NEUTRAL_LM] *= alone[:, None]
        scores = np.zeros((len(values), 6), np.float32)
        scores[:, :3] = np.einsum("rov,v->ro", values, weights)
        return StackGuide(rules=scores)

    def compiled_scorer(self, batch: Batch) -> CompiledScorer:
        (table, alone, meanings), lm = self._tables(batch), self._lm.compiled_scorer(batch)

        def score(candidates: Array, states: Array) -> tuple[Array, Array]:
            rule, cell = candidates[:, RULE], candidates[:, CELL]
            orientation = meanings.take(3 * (cell >> LABEL_BITS) + (cell >> ADJACENT & 3))
            values = table.take(3 * rule + orientation, axis=0)
            joined, latest = lm(candidates, states)
            values[:, _NEUTRAL_LM] *= alone.take(rule) + joined[:, 0]
            return values, latest

        return score

    def tensor_plan(self, batch: Batch, gaps: Array) -> Plan:
        return self._lm.tensor_plan(batch, gaps)

    def tensor_scorer(self, batch: Batch, transfer: Transfer) -> TensorScorer:
        import torch

        from hpbgpu.core.transfer import rows

        table, alone, meanings = map(transfer.upload, self._tables(batch))
        lm = self._lm.tensor_scorer(batch, transfer)

        def score(candidates: Tensor, states: Tensor, *plan: Tensor) -> tuple[Tensor, Tensor]:
            rule, cell = candidates[:, RULE], candidates[:, CELL]
            orientation = rows(meanings, 3 * (cell >> LABEL_BITS) + (cell >> ADJACENT & 3))
            values = rows(table, 3 * rule + orientation)
            joined, latest = lm(candidates, states, *plan)
            neutral = values[:, _NEUTRAL_LM:] * (rows(alone, rule)[:, None] + joined)
            return torch.cat([values[:, :_NEUTRAL_LM], neutral], 1), latest

        return score
