"""Features that a rule earns wherever it is used."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from hpbgpu.core.arrays import Array
from hpbgpu.core.jit import kernel
from hpbgpu.grammar.table import GAPS, SHAPE, TARGET_LENGTH
from hpbgpu.search.contract import COPY, TABLE, Batch, Feature, Rules

# What a `Count` can count: each kind of rule, in the contract's order, and target words.
EVENTS = ("rule", "copy", "open", "glue", "close", "word")
_ONCE, _LEAST_COUNT = np.float32(1.0001), np.float32(1e-4)


class TableScores(Feature):
    """Some columns of the rule table's scores."""

    def __init__(self, name: str, columns: list[int]) -> None:
        self.name, self.size, self._columns = name, len(columns), np.array(columns, np.int64)

    def rule_values(self, batch: Batch) -> Array:
        values = np.zeros((len(batch.rules.kind), self.size), np.float32)
        _table_values(batch.table.scores, self._columns, batch.rules, values)
        if batch.offers and batch.table.scores.shape[1] >= batch.offers.scores.shape[1]:
            rules, offers = batch.offered()
            listed = self._columns < batch.offers.scores.shape[1]
            values[np.ix_(rules, listed)] = batch.offers.scores[offers][:, self._columns[listed]]
        return values


class Count(Feature):
    """A sum over events. `{"word": -1}` is the word penalty."""

    def __init__(self, name: str, events: Mapping[str, float]) -> None:
        self.name = name
        self._amounts = np.array([events.get(event, 0) for event in EVENTS], np.float32)

    def rule_values(self, batch: Batch) -> Array:
        values = np.empty((len(batch.rules.kind), 1), np.float32)
        _count_values(batch.table.shapes.layout, self._amounts, batch.rules, values)
        if batch.offers:
            rules, offers = batch.offered()
            words = batch.offers.words.lengths[offers]
            values[rules, 0] = self._amounts[TABLE] + self._amounts[-1] * words
        return values


class Rarity(Feature):
    """How little training says for a rule: its probabilities look best when it says least.

    The values are: the rule's count is at most 1; exp(-count); ln count, if that is below 0.
    Counts are fractional, since a phrase pair's rules share one.
    """

    size = 3

    def __init__(self, name: str) -> None:
        self.name = name

    def rule_values(self, batch: Batch) -> Array:
        values = np.zeros((len(batch.rules.kind), self.size), np.float32)
        _rarity_values(batch.table.counts, batch.rules, values)
        return values


class BannedShapes(Feature):
    """Counts the rules whose shape is not `allowed`; a large negative weight keeps them out."""

    def __init__(self, name: str, allowed: Array) -> None:
        self.name, self._allowed = name, allowed

    def rule_values(self, batch: Batch) -> Array:
        banned = (batch.rules.kind == TABLE) & ~self._allowed[batch.rules.targets[:, SHAPE]]
        return banned.astype(np.float32)[:, None]


@kernel
def _table_values(scores: Array, columns: Array, rules: Rules, values: Array) -> None:
    for rule in range(len(values)):
        if rules.kind[rule] == TABLE:
            row = np.uint64(rules.row[rule])
            for column in range(len(columns)):
                values[rule, column] = scores[row, np.uint64(columns[column])]


@kernel
def _rarity_values(counts: Array, rules: Rules, values: Array) -> None:
    for rule in range(len(values)):
        if rules.kind[rule] == TABLE:
            count = max(counts[rules.row[rule]], _LEAST_COUNT)
            values[rule, 0], values[rule, 1] = count <= _ONCE, np.exp(-count)
            values[rule, 2] = np.log(count) if count < 1 else 0


@kernel
def _count_values(layout: Array, amounts: Array, rules: Rules, values: Array) -> None:
    for rule in range(len(values)):
        values[rule, 0] = amounts[np.uint8(rules.kind[rule])]
    a_word = amounts[len(amounts) - 1]
    for rule in range(len(values) if a_word else 0):
        words = 1 if rules.kind[rule] == COPY else 0
        if rules.kind[rule] == TABLE:
            shape = layout[np.uint32(rules.targets[rule, SHAPE])]
            words = shape[TARGET_LENGTH] - (shape[GAPS] >= 0) - (shape[GAPS + 2] >= 0)
        values[rule, 0] += a_word * words
