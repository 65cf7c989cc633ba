"""The language model as a feature, with its compiled scorer.

The n-grams inside each run of words were scored when the model was built. A candidate only
joins its runs and its children, at most four seams.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from hpbgpu.core.arrays import Array
from hpbgpu.core.hints import prefetch
from hpbgpu.core.jit import kernel
from hpbgpu.grammar.table import RuleTable
from hpbgpu.lm.join import add_piece, append_words, join_all
from hpbgpu.lm.packed import Table
from hpbgpu.lm.seams import CHUNK, Joins
from hpbgpu.lm.table import UNIT
from hpbgpu.search.contract import (
    COPY,
    FIRST_CHILD,
    RULE,
    Batch,
    CompiledScorer,
    Feature,
    Plan,
    TensorScorer,
)
from hpbgpu.text.vocabulary import Vocabulary

if TYPE_CHECKING:
    from hpbgpu.core.transfer import Transfer
    from hpbgpu.search.offers import Offers

_AHEAD = 32  # candidates, whose rules are fetched early


class LanguageModel(Feature):
    """An n-gram model's score of the target words, as `scale` × natural logs.

    `word_runs` gives each run of words in a rule table as a scored fragment (see `lm/table.py`).
    """

    state_size = 2
    has_twin = predicts_words = True

    def __init__(
        self,
        name: str,
        table: Table,
        vocabulary: Vocabulary,
        word_runs: Callable[[RuleTable], Array],
        scale: float = 1.0,
    ) -> None:
        self.name, self.table, self.unit = name, table, UNIT * scale
        self._vocabulary, self._word_runs = vocabulary, word_runs

    def _copies(self, batch: Batch) -> tuple[Array, Array]:
        """The copy rules and their fragments: the model may know a word that no rule writes."""
        rules = np.flatnonzero(batch.rules.kind == COPY)
        words = self._vocabulary.lookup(batch.spellings[token] for token in batch.rules.row[rules])
        fragments = self.table.words[words]
        if batch.offers:
            offers = batch.rules.offer[rules]
            fragments[offers >= 0] = self._offers(batch, batch.offers)[offers[offers >= 0]]
        return rules, fragments

    def _offers(self, batch: Batch, offers: Offers) -> Array:
        """Each offer's words as a fragment."""
        if self not in batch.memo:
            words, (_, starts) = self._vocabulary.lookup(offers.spellings), offers.words
            fragments, joins = np.zeros((len(offers.tokens), 3), np.int64), Joins.new()
            for place in range(offers.words.lengths.max()):
                longer = np.flatnonzero(offers.words.lengths > place)
                some = fragments[longer]
                append_words(self.table, joins, words[starts[longer] + place], some)
                fragments[longer] = some
            batch.memo[self] = fragments
        return batch.memo[self]

    def rule_values(self, batch: Batch) -> Array:
        values = np.empty((len(batch.rules.kind), 1), np.float32)
        _run_scores(batch.of_table(self._word_runs), batch.rules.targets, self.unit, values)
        rules, fragments = self._copies(batch)
        values[rules, 0] = fragments[:, 2] * self.unit
        return values

    def run_states(self, batch: Batch) -> Array:
        """(rules, 3 runs, left and right) int32."""
        states = np.empty((len(batch.rules.kind), 3, 2), np.int32)
        _run_states(batch.of_table(self._word_runs), batch.rules.targets, states)
        rules, fragments = self._copies(batch)
        states[rules, batch.word_run] = fragments[:, :2]
        return states

    def tensor_scorer(self, batch: Batch, transfer: Transfer) -> TensorScorer:
        from hpbgpu.features.ngram.language_model_tensors import make_scorer, on_device

        owner = id(self.table.pilots)  # two features may score with one table
        table = transfer.resident(owner, lambda device: on_device(self.table, device))
        return make_scorer(table, transfer.upload(self.run_states(batch)), self.unit)

    def tensor_plan(self, batch: Batch, gaps: Array) -> Plan:
        """Most candidates have one seam of a possible four: these are the seams of each round."""
        runs = batch.rules.targets[:, :3].T > 0
        return runs[:2] & gaps, gaps[:1] & (runs[1] | gaps[1]), runs[2:]

    def compiled_scorer(self, batch: Batch) -> CompiledScorer:
        word_runs, joins = _paired(self.run_states(batch)), Joins.new()

        def score(candidates: Array, states: Array) -> tuple[Array, Array]:
            values = np.empty((len(candidates), 1), np.float32)
            latest = np.empty((len(candidates), 2), np.int32)
            given = candidates, _paired(states), values, _paired(latest)
            _score(self.table, word_runs, joins, self.unit, *given)
            return values, latest

        return score


def _paired(states: Array) -> Array:
    """A view with each left and right state as one number, as `Joins` has them."""
    return states.view(np.int64).reshape(states.shape[:-1])


@kernel
def _run_scores(word_runs: Array, targets: Array, unit: float, values: Array) -> None:
    for rule in range(len(targets)):
        nodes = targets[rule]
        values[rule, 0] = (
            word_runs[nodes[0], 2] + word_runs[nodes[1], 2] + word_runs[nodes[2], 2]
        ) * unit


@kernel
def _run_states(word_runs: Array, targets: Array, states: Array) -> None:
    for rule in range(len(targets)):
        for word_run in range(3):
            fragment = word_runs[targets[rule, word_run]]
            states[rule, word_run, 0], states[rule, word_run, 1] = fragment[0], fragment[1]


@kernel
def _score(
    table: Table,
    word_runs: Array,
    joins: Joins,
    unit: float,
    candidates: Array,
    states: Array,
    values: Array,
    latest: Array,
) -> None:
    for start in range(0, len(candidates), CHUNK):
        chunk = candidates[start : start + CHUNK]
        for row in range(len(chunk)):
            ahead = candidates[np.uint64(min(start + row + _AHEAD, len(candidates) - 1))]
            prefetch(word_runs, ahead[RULE])
            pieces, own = joins.pieces[row], word_runs[np.uint32(chunk[row, RULE])]
            count, joins.scores[row] = add_piece(pieces, 0, own[0]), 0
            for gap in range(2):
                count = add_piece(pieces, count, states[np.uint32(chunk[row, FIRST_CHILD + gap])])
                count = add_piece(pieces, count, own[gap + 1])
        join_all(table, joins, len(chunk))
        for row in range(len(chunk)):
            number = np.uint64(start + row)
            latest[number], values[number, 0] = joins.pieces[row, 0], joins.scores[row] * unit
