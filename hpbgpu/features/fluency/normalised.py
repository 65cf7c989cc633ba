"""Germann's (2012) length normalisation, for any feature of the stack decoder.

The paper divides some values by the number of target words, and the others by the number of
source words translated. Here all are multiplied by that second number, which is the same for the
hypotheses that compete. So the others stay plain sums, and beams keep their meaning.

The state holds the sums so far and the two lengths, and each step gives the change in the
quotient. Hypotheses with different sums are therefore never recombined.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from hpbgpu.core.arrays import Array
from hpbgpu.features.rule_features import Count
from hpbgpu.search.contract import (
    CELL,
    CLOSE,
    FIRST_CHILD,
    RULE,
    Batch,
    CompiledScorer,
    Feature,
    Plan,
    TensorScorer,
)
from hpbgpu.search.stack.contract import LABEL_BITS, StackBatch, StackFeature, StackGuide

if TYPE_CHECKING:
    from hpbgpu.core.transfer import Transfer

_SOURCE_WORDS, _TARGET_WORDS = -2, -1  # the last columns of the sums


class Normalised(StackFeature):
    """`inner`, with the values in `columns` times source words over target words."""

    def __init__(self, inner: Feature, columns: Sequence[int]) -> None:
        self.inner, self.columns = inner, columns
        self.name, self.size = inner.name, inner.size
        self.state_size = inner.state_size + inner.size + 2
        self.has_twin = inner.has_twin or not inner.state_size
        self._stack = inner if isinstance(inner, StackFeature) else StackFeature()
        self.reads, self.weighs_arcs = self._stack.reads, self._stack.weighs_arcs
        self._words = Count("", {"word": 1})
        self._divided = np.isin(np.arange(self.size), columns).astype(np.float32)

    def rule_values(self, batch: Batch) -> Array | None:
        return self.inner.rule_values(batch)

    def path_values(self, batch: StackBatch) -> Array | None:
        return self._stack.path_values(batch)

    def stack_guide(
        self, batch: StackBatch, weights: Array, transfer: Transfer | None
    ) -> StackGuide | None:
        return self._stack.stack_guide(batch, weights, transfer)

    def tensor_plan(self, batch: Batch, gaps: Array) -> Plan:
        return self.inner.tensor_plan(batch, gaps)

    def _tables(self, batch: Batch) -> list[Array]:
        """What each rule and each path adds to the sums; which rules leave a state, as all
        finished hypotheses must meet in one goal; and which values are divided."""
        assert isinstance(batch, StackBatch)
        counts = len(batch.rules.kind), len(batch.paths.tokens)
        shares = [np.zeros((count, self.size + 2), np.float32) for count in counts]
        shares[0][:, _TARGET_WORDS] = self._words.rule_values(batch)[:, 0]
        shares[1][:, _SOURCE_WORDS] = np.sum(batch.paths.tokens >= 0, axis=1)
        known = self.rule_values(batch), self.path_values(batch)
        for share, values in zip(shares, known, strict=True):
            share[:, : self.size] = 0 if values is None else values
        return [*shares, (batch.rules.kind != CLOSE).astype(np.int32)[:, None], self._divided]

    def compiled_scorer(self, batch: Batch) -> CompiledScorer:
        inner = self.inner.compiled_scorer(batch) if self.inner.state_size else None
        return self._scorer(np, inner, *self._tables(batch))

    def tensor_scorer(self, batch: Batch, transfer: Transfer) -> TensorScorer:
        import torch

        inner = self.inner.tensor_scorer(batch, transfer) if self.inner.state_size else None
        return self._scorer(torch, inner, *map(transfer.upload, self._tables(batch)))

    def _scorer(self, library: Any, inner: Any, *tables: Any) -> Any:
        """One program for both backends: `library` is NumPy or PyTorch."""
        by_rule, by_path, unfinished, divided = tables
        inner_size, size = self.inner.state_size, self.size

        def excess(sums: Any) -> Any:
            """What dividing adds to the plain sums."""
            ratio = sums[:, _SOURCE_WORDS].clip(1) / sums[:, _TARGET_WORDS].clip(1)
            return sums[:, :size] * divided * (ratio[:, None] - 1)

        def score(candidates: Any, states: Any, *plan: Any) -> tuple[Any, Any]:
            latest = states[candidates[:, FIRST_CHILD]]
            sums = latest[:, inner_size:].view(library.float32)
            step = by_rule[candidates[:, RULE]] + by_path[candidates[:, CELL] >> LABEL_BITS]
            values = -excess(sums)
            if inner:  # it gets its columns of just these predecessors, as nodes 1, 2, …
                renumbered = candidates + 0
                renumbered[:, FIRST_CHILD] = library.ones_like(latest[:, 0]).cumsum(0)
                nodes = library.concatenate([states[:1, :inner_size], latest[:, :inner_size]])
                scored, latest[:, :inner_size] = inner(renumbered, nodes, *plan)
                step[:, :size] += scored
                values += scored
            sums += step
            return values + excess(sums), latest * unfinished[candidates[:, RULE]]

        return score
