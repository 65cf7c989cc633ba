"""The scale of the weights, and the size of a step from one round's weights to the next."""

from __future__ import annotations

import numpy as np

from hpbgpu.core.arrays import Array
from hpbgpu.tune.length import length_feature
from hpbgpu.tune.mert import LineSearch
from hpbgpu.tune.pool import Pool


def normalised(weights: Array, free: Array) -> Array:
    """Scale the free weights so that their sizes sum to 1; `max_step` is in that unit."""
    return np.where(free, weights / (np.abs(weights[free]).sum() or 1), weights)


def limited(start: Array, goal: Array, free: Array, max_step: float) -> Array:
    """From `start` towards `goal`, with no weight moving by more than `max_step`."""
    move = np.where(free, normalised(goal, free) - start, 0)
    reached: Array = start + move * min(1, max_step / (np.abs(move).max() or 1))
    return reached


def careful_step(pool: Pool, start: Array, learnt: Array, free: Array, max_step: float) -> Array:
    """Go at most `max_step` towards `learnt`, then set the length for the best corpus score.

    MIRA and PRO learn from single sentences, and left alone they drift short.
    """
    if not np.any(learnt[free]):
        return start
    weights, feature = limited(start, learnt, free, max_step), length_feature(pool, free)
    slopes, moved = np.ascontiguousarray(pool.values[:, feature]), (weights - start)[feature]
    step, _ = LineSearch(pool)(pool.scores(weights), slopes, -max_step - moved, max_step - moved)
    weights[feature] += step
    return weights
