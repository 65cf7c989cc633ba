"""Batch k-best MIRA (Cherry and Foster, 2012): online margin updates over a fixed pool."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hpbgpu.core.arrays import Array
from hpbgpu.core.jit import inline, kernel
from hpbgpu.core.parallel.workers import Workers
from hpbgpu.settings.search import TuningSettings
from hpbgpu.tune.bleu import REFERENCE_LENGTH, STATISTICS, bleu
from hpbgpu.tune.pool import Pool
from hpbgpu.tune.steps import careful_step

_DECAY = 0.999  # of the background, at each sentence


class _Learner(NamedTuple):
    weights: Array
    free: Array
    summed: Array  # the weights after every sentence so far, for their average
    # The statistics of the model's recent translations, among which a sentence is scored. With
    # the hopes in their place it would be longer than the output, and hide the brevity penalty.
    background: Array
    trial: Array  # room for the background plus one hypothesis
    largest_update: float


def mira(
    pool: Pool,
    start: Array,
    free: Array,
    settings: TuningSettings,
    random: np.random.Generator,
    workers: Workers,
) -> Array:
    """Of the averaged weights after each epoch, go towards those with the best BLEU."""
    offsets, background = pool.offsets, pool.best_totals(start) + 1.0
    learner = _Learner(
        start.copy(), free, np.zeros(len(start)), background, np.empty(STATISTICS), settings.mira_c
    )
    averages = []
    for epoch in range(1, settings.mira_epochs + 1):
        order = random.permutation(len(offsets) - 1)
        _epoch(learner, pool, offsets, order)
        averages.append(np.where(free, learner.summed / (epoch * len(order)), start))
    learnt = max(reversed(averages), key=pool.bleu)
    return careful_step(pool, start, learnt, free, settings.max_step)


@inline
def _gain(learner: _Learner, statistics: Array) -> float:
    """BLEU in the background, scaled by its words so that a sentence's effect keeps its size."""
    for column in range(STATISTICS):
        learner.trial[column] = learner.background[column] + statistics[column]
    return bleu(learner.trial) / 100 * learner.background[REFERENCE_LENGTH]


@kernel
def _epoch(learner: _Learner, pool: Pool, offsets: Array, order: Array) -> None:
    weights, values = learner.weights, pool.values
    for sentence in order:
        hope = fear = best = offsets[sentence]
        hope_value = fear_value = best_score = -np.inf
        for row in range(offsets[sentence], offsets[sentence + 1]):
            score, gain = 0.0, _gain(learner, pool.statistics[row])
            for feature in range(len(weights)):
                score += weights[feature] * values[row, feature]
            if score + gain > hope_value:
                hope, hope_value = row, score + gain
            if score - gain > fear_value:
                fear, fear_value = row, score - gain
            if score > best_score:
                best, best_score = row, score

        # The hope should lead the fear by as much in score as it does in gain.
        loss = _gain(learner, pool.statistics[hope]) - _gain(learner, pool.statistics[fear])
        squares = 0.0
        for feature in range(len(weights)):
            difference = values[hope, feature] - values[fear, feature]
            loss -= weights[feature] * difference
            squares += learner.free[feature] * difference**2
        rate = min(learner.largest_update, loss / squares) if loss > 0 and squares > 0 else 0.0
        for feature in range(len(weights)):
            if learner.free[feature]:
                weights[feature] += rate * (values[hope, feature] - values[fear, feature])
            learner.summed[feature] += weights[feature]
        for column in range(STATISTICS):
            learner.background[column] *= _DECAY
            learner.background[column] += pool.statistics[best, column]
