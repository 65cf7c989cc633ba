"""`reordering=msd`: a phrase pair's own probabilities of each orientation.

The six values are M, S and D towards the previous phrase, from this pair's row, and then
M, S and D of this phrase from the previous pair's row. As in Moses, the first phrase is M if it
starts the sentence, the last has no next, and a pair with no row scores 0.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from hpbgpu.core.arrays import Array
from hpbgpu.core.hashing import group, hash_rows
from hpbgpu.core.jit import kernel
from hpbgpu.search.contract import (
    CELL,
    CLOSE,
    FIRST_CHILD,
    RULE,
    TABLE,
    Batch,
    CompiledScorer,
    TensorScorer,
)
from hpbgpu.search.stack.contract import (
    ADJACENT,
    BLOCK_AFTER,
    BLOCK_BEFORE,
    BLOCKS,
    PHRASES,
    StackBatch,
    StackFeature,
    StackGuide,
)

if TYPE_CHECKING:
    from torch import Tensor

    from hpbgpu.core.transfer import Transfer

ORIENTATIONS = "word", "phrase", "hierarchical"
DIRECTIONS = {"both": slice(0, 6), "previous": slice(0, 3), "next": slice(3, 6)}


class Msd(StackFeature):
    """`log_probs` has a row for each rule of the table, with the columns of `directions`.

    A state is the first rule of the batch with the same probabilities for the next phrase.
    """

    state_size = 1
    has_twin = True

    def __init__(self, name: str, log_probs: Array, orientation: str, directions: str) -> None:
        self.name, self._log_probs, self._columns = name, log_probs, DIRECTIONS[directions]
        self.size = self._columns.stop - self._columns.start
        # Word-based and phrase-based models differ only in training.
        hierarchical = orientation == "hierarchical"
        self.reads = BLOCKS if hierarchical else PHRASES
        self._shifts = (BLOCK_BEFORE, BLOCK_AFTER) if hierarchical else (ADJACENT, ADJACENT)

    def _rows(self, batch: Batch) -> tuple[Array, Array]:
        """Each rule's six log probabilities, and its state; -1 for CLOSE, which is no phrase."""
        if self not in batch.memo:
            rules = batch.rules
            rows, listed = np.zeros((len(rules.kind), 6), np.float32), rules.kind == TABLE
            rows[listed, self._columns] = self._log_probs.take(rules.row[listed], axis=0)
            bits = np.ascontiguousarray(rows[:, 3:]).view(np.int32).reshape(-1)
            kind, first = group(hash_rows(bits, np.arange(0, len(bits) + 1, 3)))
            batch.memo[self] = rows, np.where(rules.kind == CLOSE, -1, first[kind])
        found: tuple[Array, Array] = batch.memo[self]
        return found

    def stack_guide(
        self, batch: StackBatch, weights: Array, transfer: Transfer | None
    ) -> StackGuide:
        padded = np.zeros(6, np.float32)
        padded[self._columns] = weights
        return StackGuide(rules=self._rows(batch)[0] * padded)

    def tensor_scorer(self, batch: Batch, transfer: Transfer) -> TensorScorer:
        import torch

        from hpbgpu.core.transfer import rows

        table, rule_state = map(transfer.upload, self._rows(batch))
        orientation = torch.arange(3, device=table.device)

        def score(candidates: Tensor, states: Tensor) -> tuple[Tensor, Tensor]:
            state = rows(rule_state, candidates[:, RULE])[:, None]
            previous = rows(states, candidates[:, FIRST_CHILD])[:, 0]
            both = rows(table, candidates[:, RULE])[:, :3], rows(table, previous)[:, 3:]
            masks = [(candidates[:, CELL, None] >> s & 3) == orientation for s in self._shifts]
            values = torch.cat(both, 1) * (torch.cat(masks, 1) & (state >= 0))
            return values[:, self._columns], state.clamp(min=0)

        return score

    def compiled_scorer(self, batch: Batch) -> CompiledScorer:
        rows = self._rows(batch)

        def score(candidates: Array, states: Array) -> tuple[Array, Array]:
            values = np.zeros((len(candidates), 6), np.float32)
            latest = np.empty((len(candidates), 1), np.int32)
            _score(rows, self._shifts, candidates, states, values, latest)
            return np.ascontiguousarray(values[:, self._columns]), latest

        return score


@kernel
def _score(
    rows: tuple[Array, Array],
    shifts: tuple[int, int],
    candidates: Array,
    states: Array,
    values: Array,
    latest: Array,
) -> None:
    log_probs, rule_state = rows
    for number in range(len(candidates)):
        candidate = candidates[number]
        rule = np.uint32(candidate[RULE])
        latest[number, 0] = max(rule_state[rule], 0)
        if rule_state[rule] >= 0:
            previous = np.uint32(states[np.uint32(candidate[FIRST_CHILD]), 0])
            before = np.uint32(candidate[CELL] >> shifts[0] & 3)
            after = np.uint32(3 + (candidate[CELL] >> shifts[1] & 3))
            values[number, before] = log_probs[rule, before]
            values[number, after] = log_probs[previous, after]
