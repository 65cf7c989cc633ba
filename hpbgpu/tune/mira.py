"""Batch k-best MIRA (Cherry and Foster, 2012): online margin updates over a fixed pool."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hpbgpu.core.arrays import Array
from hpbgpu.core.jit import inline, kernel
from hpbgpu.core.parallel.workers import Workers
from hpbgpu.settings.search import TuningSettings
from hpbgpu.tune.bleu import REFERENCE_LENGTH
from hpbgpu.tune.length import neutral_axes
from hpbgpu.tune.objective import objective
from hpbgpu.tune.pool import Pool
from hpbgpu.tune.steps import careful_step

_DECAY = 0.999  # of the background, at each sentence
_SPREAD = 0.3  # of each coordinate within a list. With `mira_c`, it sets the speed of learning


class _Learner(NamedTuple):
    weights: Array  # of the coordinates. The last is the starting weights' score, and stays 1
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
    """Go towards the average of the weights after every sentence.

    An update moves each weight by its feature's difference. On the plain features, a wish for
    longer output would so go to the one with the largest values, and undo the language model.
    So MIRA learns along axes that keep the length and have one scale.
    """
    axes = np.vstack([_SPREAD * neutral_axes(pool, free), start])
    coordinates = pool._replace(values=pool.centred(pool.values) @ axes.T.astype(np.float32))
    offsets, background = pool.offsets, pool.best_totals(start) + 1.0
    first, summed = np.eye(len(axes))[-1], np.zeros(len(axes))
    learner = _Learner(first, summed, background, np.empty_like(background), settings.mira_c)
    for _ in range(settings.mira_epochs):
        _epoch(learner, coordinates, offsets, random.permutation(len(offsets) - 1))
    return careful_step(pool, start, summed / summed[-1] @ axes, free, settings.max_step)


@inline
def _gain(learner: _Learner, statistics: Array) -> float:
    """The objective in the background, times its words so that a sentence's effect is steady."""
    for column in range(len(learner.background)):
        learner.trial[column] = learner.background[column] + statistics[column]
    return objective(learner.trial) / 100 * learner.background[REFERENCE_LENGTH]


@kernel
def _epoch(learner: _Learner, pool: Pool, offsets: Array, order: Array) -> None:
    weights, values, free = learner.weights, pool.values, len(learner.weights) - 1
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
            squares += (feature < free) * difference**2
        rate = min(learner.largest_update, loss / squares) if loss > 0 and squares > 0 else 0.0
        for feature in range(len(weights)):
            if feature < free:
                weights[feature] += rate * (values[hope, feature] - values[fear, feature])
            learner.summed[feature] += weights[feature]
        for column in range(len(learner.background)):
            learner.background[column] *= _DECAY
            learner.background[column] += pool.statistics[best, column]
