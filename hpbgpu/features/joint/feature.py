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
from hpbgpu.grammar.table import RuleTable
from hpbgpu.search.contract import RULE, Batch, CompiledScorer, Feature, Plan, TensorScorer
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

    def __init__(self, name: str, table: RuleTable, layers: Layers) -> None:
        self.name, self.layers, self._table = name, layers, table
        self._lexical = TableScores(name, table, [_LEXICAL_COLUMN])

    def rule_values(self, batch: Batch) -> Array:
        return _ADVANCE * self._lexical.rule_values(batch)

    def _symbols(self, batch: Batch) -> Ragged:
        if self not in batch.memo:
            batch.memo[self] = rule_symbols(self._table, batch, self.layers.target_row)
        symbols: Ragged = batch.memo[self]
        return symbols

    def _source(self, batch: Batch) -> tuple[Array, Array]:
        """Each token's share of the first layer, and the stack's paths."""
        paths, neighbours = np.zeros((0, 0), np.int32), None
        if isinstance(batch, StackBatch):
            paths, neighbours = batch.paths.tokens, batch.neighbours
        around = windows(batch.sentences.values, self.layers.reach, neighbours)
        return self.layers.source_part(around), paths

    def compiled_scorer(self, batch: Batch) -> CompiledScorer:
        (source, paths), refunds = self._source(batch), -self.rule_values(batch)
        memo = np.zeros(2**MEMO_BITS, np.int64), np.empty(2**MEMO_BITS, np.float32)
        work = Work(self.layers, source, self._symbols(batch), batch.stride, paths, *memo)

        def score(candidates: Array, states: Array) -> tuple[Array, Array]:
            values = refunds.take(candidates[:, RULE], axis=0)
            latest = np.zeros((len(candidates), STATE_SIZE), np.int32)
            score_candidates(work, candidates, states, values, latest)
            return values, latest

        return score

    def tensor_plan(self, batch: Batch) -> Plan:
        from hpbgpu.features.joint.slots import slots_of

        return partial(slots_of, self._symbols(batch))

    def tensor_scorer(self, batch: Batch, transfer: Transfer) -> TensorScorer:
        from hpbgpu.features.joint.tensors import TensorLayers, make_scorer

        layers = transfer.resident(self, partial(TensorLayers.of, self.layers))
        source, paths = map(transfer.upload, self._source(batch))
        refunds = transfer.upload(-self.rule_values(batch)[:, 0])
        return make_scorer(layers, source, refunds, batch.stride, paths, transfer.scale)
