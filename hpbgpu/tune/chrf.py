"""chrF++ (Popović, 2017) from sufficient statistics, as sacreBLEU computes it.

It is the F-score of the mean precision and the mean recall of character 1- to 6-grams and word
1- and 2-grams. Recall counts double.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from hpbgpu.core.arrays import Array, Ragged
from hpbgpu.core.hashing import mix, scaled
from hpbgpu.core.jit import inline, kernel
from hpbgpu.tune.spelling import Spelled

_ORDERS = 6, 2  # of characters and of words
_BETA = 2
# Each order has three columns: the hypothesis's n-grams, the reference's, and the matches.
CHARACTERS, REFERENCE_CHARACTERS = 0, 1
STATISTICS = 3 * sum(_ORDERS)
_FIRST_SLOTS = 2**12


def best_statistics(references: Sequence[Spelled], hypotheses: Spelled, sentences: Array) -> Array:
    """(hypotheses, STATISTICS) int32, each against the reference that it scores highest with."""
    rows = np.arange(references[0].words.rows)
    ones = np.ones(len(rows))
    each = np.stack([statistics(one, rows, ones, hypotheses, sentences) for one in references])
    best = np.argmax(list(map(chrf_of_rows, each)), axis=0)
    chosen: Array = each[best, np.arange(len(sentences))].astype(np.int32)
    return chosen


def statistics(
    references: Spelled, owners: Array, shares: Array, hypotheses: Spelled, sentences: Array
) -> Array:
    """(hypotheses, STATISTICS) float64, against each sentence's expected n-gram counts.

    Each reference has its sentence in `owners`, which are sorted, and its probability in `shares`.
    It is fastest with the hypotheses grouped by sentence.
    """
    first = np.searchsorted(owners, np.arange(owners[-1] + 2))
    columns = []
    for wanted, given, orders in zip(references, hypotheses, _ORDERS, strict=True):
        matches = _matches(_Expected(wanted, first, shares), given, sentences, orders)
        for order in range(orders):
            expected = np.bincount(owners, shares * (wanted.lengths - order).clip(0))[sentences]
            counts = (given.lengths - order).clip(0) * (expected > 0)
            columns += [counts, expected, matches[:, order]]
    return np.column_stack(columns)


@kernel
def chrf(totals: Array) -> float:
    """From 0 to 100, given summed statistics. An order that either side lacks is left out."""
    precision = recall = orders = 0.0
    for column in range(0, STATISTICS, 3):
        if totals[column] > 0 and totals[column + 1] > 0:
            precision += totals[column + 2] / totals[column]
            recall += totals[column + 2] / totals[column + 1]
            orders += 1
    if precision == 0:
        return 0.0
    return 100 * (1 + _BETA**2) * precision * recall / (_BETA**2 * precision + recall) / orders


def chrf_of_rows(totals: Array) -> Array:
    scores = np.empty(len(totals))
    _score_rows(np.ascontiguousarray(totals, np.float64), scores)
    return scores


@kernel
def _score_rows(totals: Array, scores: Array) -> None:
    for row in range(len(scores)):
        scores[row] = chrf(totals[row])


class _Expected(NamedTuple):
    text: Ragged
    first: Array  # (sentences + 1,) each sentence's first row
    shares: Array  # by row


# The columns of the table of one sentence's n-grams. A slot is taken if it has the present STAMP,
# so nothing is cleared. LEFT is the part of the count that the hypothesis VISITOR has not matched.
_KEY, _STAMP, _VISITOR = range(3)
_COUNT, _LEFT = range(2)


def _matches(expected: _Expected, hypotheses: Ragged, sentences: Array, orders: int) -> Array:
    """(hypotheses, orders): the n-grams of each, clipped at their expected counts."""
    slots, sentences = _FIRST_SLOTS, sentences.astype(np.int64)
    while True:
        table, counts = np.full((slots, 3), -1, np.int64), np.empty((slots, 2))
        found = np.zeros((hypotheses.rows, orders))
        if _match(expected, hypotheses, sentences, table, counts, found):
            return found
        slots *= 4


@inline
def _slot(table: Array, key: Any, stamp: int) -> int:
    slot = scaled(key, len(table))
    while table[slot, _STAMP] == stamp and table[slot, _KEY] != key:
        slot = slot + 1 if slot + 1 < len(table) else 0
    return slot


@inline
def _count(
    expected: _Expected, sentence: int, orders: int, table: Array, counts: Array, stamp: int
) -> bool:
    text, room = expected.text, len(table) // 2
    for row in range(expected.first[sentence], expected.first[sentence + 1]):
        for start in range(text.offsets[row], text.offsets[row + 1]):
            key = -1
            for place in range(start, min(start + orders, text.offsets[row + 1])):
                key = mix(key, text.values[place])
                slot = _slot(table, key, stamp)
                if table[slot, _STAMP] != stamp:
                    table[slot, _KEY], table[slot, _STAMP], counts[slot, _COUNT] = key, stamp, 0
                    room -= 1
                counts[slot, _COUNT] += expected.shares[row]
            if room < 0:
                return False
    return True


@kernel
def _match(
    expected: _Expected,
    hypotheses: Ragged,
    sentences: Array,
    table: Array,
    counts: Array,
    found: Array,
) -> bool:
    """False if the table needs more room."""
    orders, stamp = found.shape[1], 0
    for number in range(len(sentences)):
        if number == 0 or sentences[number] != sentences[number - 1]:
            stamp = number
            if not _count(expected, sentences[number], orders, table, counts, stamp):
                return False
        end = hypotheses.offsets[number + 1]
        for start in range(hypotheses.offsets[number], end):
            key = -1
            for order in range(min(orders, end - start)):
                key = mix(key, hypotheses.values[start + order])
                slot = _slot(table, key, stamp)
                if table[slot, _STAMP] != stamp:
                    break
                if table[slot, _VISITOR] != number:
                    table[slot, _VISITOR], counts[slot, _LEFT] = number, counts[slot, _COUNT]
                matched = min(counts[slot, _LEFT], 1.0)
                counts[slot, _LEFT] -= matched
                found[number, order] += matched
    return True
