"""Germann's (2012) fluency and n-gram count features, with their compiled scorers.

Both judge each word in its left context, so they serve the stack decoder alone. The state is 0
again after the end mark, so that all finished hypotheses meet in one goal.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from hpbgpu.core.arrays import Array, Ragged, check_array
from hpbgpu.core.hashing import group
from hpbgpu.core.jit import kernel
from hpbgpu.grammar.tagged_text import TaggedText
from hpbgpu.lm.counts import LOWEST, CountTable
from hpbgpu.lm.walk import Walk, extended
from hpbgpu.search.contract import (
    COPY,
    FIRST_CHILD,
    RULE,
    Batch,
    CompiledScorer,
    Plan,
    TensorScorer,
)
from hpbgpu.search.stack.contract import StackBatch, StackFeature, StackGuide
from hpbgpu.text.vocabulary import END, Vocabulary

if TYPE_CHECKING:
    from hpbgpu.core.transfer import Transfer


class RatioTable(NamedTuple):
    """A back-off model, in natural logs."""

    walk: Walk
    log_prob: Array  # (nodes,) float32
    backoff: Array  # (nodes,) float32
    unigrams: Array  # (words,) float32: with no context; BEGIN's is its `log_prob`

    def check(self, words: int) -> None:
        self.walk.check(words, len(self.log_prob))
        for column in (self.log_prob, self.backoff):
            check_array("n-gram scores", column, np.float32, (len(self.log_prob),))
        check_array("unigrams", self.unigrams, np.float32, (words,))


@dataclass(eq=False)
class WordByWord(StackFeature):
    """With a `RatioTable`, two values: the sum of the positive ln p(word | context) / p(word),
    and that of the negative ones. With a `CountTable`, one value for each order from 2 up."""

    name: str
    table: RatioTable | CountTable
    words: tuple[Vocabulary, Array] | None = None  # the table's, and each target word's id there
    tagged: TaggedText | None = None  # if the table's words are tags

    state_size = 1
    has_twin = True

    def __post_init__(self) -> None:
        self.size = 2 if isinstance(self.table, RatioTable) else self.table.walk.contexts.shape[1]

    def symbols(self, batch: Batch) -> Ragged:
        """What each rule writes, as the table's words. Only OPEN has a first run."""
        if self not in batch.memo:
            nodes = batch.rules.targets[:, 0].astype(np.int64) + batch.rules.targets[:, 1]
            word_run, first = group(nodes)
            spelled = batch.table.runs.sequences(nodes[first])
            if self.tagged is not None:
                spelled = Ragged(self.tagged.tags_of(spelled), spelled.offsets)
            spelled = spelled.take(word_run)
            if self.words is not None:  # the model may know a word that no rule writes
                vocabulary, ids = self.words
                spelled.values[:] = ids[spelled.values]
                copies = np.flatnonzero(batch.rules.kind == COPY)
                copied = (batch.spellings[token] for token in batch.rules.row[copies])
                spelled.values[spelled.offsets[copies]] = vocabulary.lookup(copied)
            batch.memo[self] = spelled
        symbols: Ragged = batch.memo[self]
        return symbols

    def stack_guide(
        self, batch: StackBatch, weights: Array, transfer: Transfer | None
    ) -> StackGuide:
        """A phrase's words after its first are judged within the phrase."""
        symbols = self.symbols(batch)
        rules = np.flatnonzero(symbols.lengths > 1)
        firsts = symbols.offsets[rules]
        rest = np.column_stack([firsts + 1, symbols.offsets[rules + 1]])
        values, _ = self._walk(symbols.values, rest, 1 + symbols.values[firsts])
        forecasts = np.zeros((symbols.rows, 6), np.float32)
        forecasts[rules, :3] = (values * weights).sum(1, keepdims=True)
        return StackGuide(rules=forecasts)

    def compiled_scorer(self, batch: Batch) -> CompiledScorer:
        words, offsets = self.symbols(batch)
        spans = np.column_stack([offsets[:-1], offsets[1:]])

        def score(candidates: Array, states: Array) -> tuple[Array, Array]:
            before = states.reshape(-1).take(candidates[:, FIRST_CHILD])
            values, after = self._walk(words, spans.take(candidates[:, RULE], axis=0), before)
            return values, after.reshape(-1, 1)

        return score

    def _walk(self, words: Array, spans: Array, states: Array) -> tuple[Array, Array]:
        """The values of each span of `words`. `states` become those after the spans."""
        values = np.zeros((len(spans), self.size), np.float32)
        walker: Any = _walk_ratios if isinstance(self.table, RatioTable) else _walk_counts
        walker(self.table, words, spans, states, values)
        return values, states

    def tensor_scorer(self, batch: Batch, transfer: Transfer) -> TensorScorer:
        from hpbgpu.features.fluency.tensors import make_scorer, on_device

        table = transfer.resident(self, lambda device: on_device(self.table, device))
        words, offsets = map(transfer.upload, self.symbols(batch))
        return make_scorer(table, words, offsets, self.size)

    def tensor_plan(self, batch: Batch, gaps: Array) -> Plan:
        """Most phrases are short: these are the rules that have a first word, a second, …"""
        lengths = self.symbols(batch).lengths
        return [lengths[None] > place for place in range(lengths.max(initial=0))]


@kernel
def _walk_ratios(
    table: RatioTable, words: Array, spans: Array, states: Array, values: Array
) -> None:
    contexts = table.walk.contexts
    for row in range(len(spans)):
        for token in range(spans[row, 0], spans[row, 1]):
            word, before = words[np.uint64(token)], np.uint64(states[row])
            node = state = found = 1 + word
            ratio = -table.unigrams[np.uint64(word)]
            for length in range(contexts.shape[1]):
                context = contexts[before, length]
                if context < 0:
                    break
                found = extended(table.walk, context, word) if found else 0
                if found:
                    node, state = found, found if found < len(contexts) else state
                else:
                    ratio += table.backoff[np.uint64(context)]
            ratio += table.log_prob[np.uint64(node)]
            values[row, 0 if ratio > 0 else 1] += ratio
            states[row] = state if word != END else 0


@kernel
def _walk_counts(
    table: CountTable, words: Array, spans: Array, states: Array, values: Array
) -> None:
    """If an n-gram less its first word never occurs, it is not expected, and its value is 0."""
    contexts = table.walk.contexts
    for row in range(len(spans)):
        for token in range(spans[row, 0], spans[row, 1]):
            word, before = words[np.uint64(token)], np.uint64(states[row])
            state = 1 + word
            for length in range(contexts.shape[1]):
                context = contexts[before, length]
                if context < 0:
                    break
                found = extended(table.walk, context, word)
                if not found:
                    never = table.counts[np.uint64(context)] * table.log_misses[np.uint64(state)]
                    values[row, length] += max(never, LOWEST)
                    break
                values[row, length] += table.values[np.uint64(found)]
                state = found if found < len(contexts) else state
            states[row] = state if word != END else 0
