"""The joint model as a feature of the chart and of the stack decoder."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from hpbgpu.core.arrays import Array, Ragged
from hpbgpu.features.joint.affiliation import windows
from hpbgpu.features.joint.layers import Layers
from hpbgpu.features.joint.scoring import MEMO_BITS, Work, score_candidates
from hpbgpu.features.joint.symbols import STATE_SIZE, rule_symbols
from hpbgpu.features.rule_features import TableScores
from hpbgpu.grammar.table import MAX_GAPS
from hpbgpu.search.contract import OPEN, RULE, Batch, CompiledScorer, Feature, Plan, TensorScorer
from hpbgpu.search.stack.contract import StackBatch

if TYPE_CHECKING:
    from hpbgpu.core.transfer import Transfer

# Candidates are picked before they are scored. So a rule pays this share of its lexical weight,
# ln lex(target | source), in advance, and the scorer gives it back.
_ADVANCE, _LEXICAL_COLUMN = np.float32(0.8), 3


class Joint(Feature):
    """Its value is the sum of the target words' natural log probabilities."""

    state_size = STATE_SIZE
    has_twin = predicts_words = True

    def __init__(self, name: str, layers: Layers) -> None:
        self.name, self.layers = name, layers
        self._lexical = TableScores(name, [_LEXICAL_COLUMN])

    def rule_values(self, batch: Batch) -> Array:
        return _ADVANCE * self._lexical.rule_values(batch)

    def _symbols(self, batch: Batch) -> Ragged:
        if self not in batch.memo:
            batch.memo[self] = rule_symbols(batch, self.layers.target_row)
        symbols: Ragged = batch.memo[self]
        return symbols

    def _source(self, batch: Batch) -> tuple[Array, Array]:
        """Each token's window, and the stack's paths."""
        paths, neighbours = np.zeros((0, 0), np.int32), None
        if isinstance(batch, StackBatch):
            paths, neighbours = batch.paths.tokens, batch.neighbours
        return windows(batch.sentences.values, self.layers.reach, neighbours), paths

    def compiled_scorer(self, batch: Batch) -> CompiledScorer:
        (around, paths), refunds = self._source(batch), -self.rule_values(batch)
        source = self.layers.source_part(around)
        memo = np.zeros(2**MEMO_BITS, np.int64), np.empty(2**MEMO_BITS, np.float32)
        work = Work(self.layers, source, self._symbols(batch), batch.stride, paths, *memo)

        def score(candidates: Array, states: Array) -> tuple[Array, Array]:
            values = refunds.take(candidates[:, RULE], axis=0)
            latest = np.zeros((len(candidates), STATE_SIZE), np.int32)
            score_candidates(work, candidates, states, values, latest)
            return values, latest

        return score

    def tensor_plan(self, batch: Batch, gaps: Array) -> Plan:
        """Each rule's symbols, less the gaps that it lacks, which come last; and its children."""
        lengths, children = self._symbols(batch).lengths, gaps.sum(0, dtype=np.int16)
        children *= lengths > 0
        real = np.where(batch.rules.kind == OPEN, lengths, (lengths - MAX_GAPS + children).clip(0))
        return real[None], children[None]

    def tensor_scorer(self, batch: Batch, transfer: Transfer) -> TensorScorer:
        from hpbgpu.features.joint.tensors import TensorLayers, TensorWork, make_scorer

        layers = transfer.resident(id(self.layers), partial(TensorLayers.of, self.layers))
        (around, paths), refunds = self._source(batch), -self.rule_values(batch)[:, 0]
        source = layers.source_part(transfer.upload(self.layers.source_row[around]))
        arrays = map(transfer.upload, (*self._symbols(batch), refunds, paths))
        return make_scorer(layers, TensorWork(source, *arrays), batch.stride, transfer.scale)
