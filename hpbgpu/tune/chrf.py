"""chrF++ (Popović, 2017) from sufficient statistics, as sacreBLEU computes it.

It is the F-score of the mean precision and the mean recall of character 1- to 6-grams and word
1- and 2-grams. Recall counts double.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from hpbgpu.core.arrays import Array
from hpbgpu.core.jit import kernel
from hpbgpu.tune.matches import Expected, expected_matches
from hpbgpu.tune.spelling import Spelled

_ORDERS = 6, 2  # of characters and of words
_BETA = 2
# Each order has three columns: the hypothesis's n-grams, the reference's, and the matches.
CHARACTERS, REFERENCE_CHARACTERS = 0, 1
STATISTICS = 3 * sum(_ORDERS)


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
        matches = expected_matches(Expected(wanted, first, shares), given, sentences, orders)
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
