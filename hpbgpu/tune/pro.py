"""Pairwise ranking optimisation (Hopkins and May, 2011): a classifier of which is the better."""

from __future__ import annotations

import numpy as np

from hpbgpu.core.arrays import Array
from hpbgpu.core.parallel.workers import Workers
from hpbgpu.settings.search import TuningSettings
from hpbgpu.tune.objective import sentence_objectives
from hpbgpu.tune.pool import Pool
from hpbgpu.tune.steps import careful_step

_LEAST_DIFFERENCE = 0.05  # in a sentence's score, from 0 to 1
_DRAWS_AT_ONCE = 2**18
_RIDGE, _NEWTON_STEPS, _CONVERGED = 1.0, 50, 1e-7


def pro(
    pool: Pool,
    start: Array,
    free: Array,
    settings: TuningSettings,
    random: np.random.Generator,
    workers: Workers,
) -> Array:
    better, worse = _pairs(pool, settings, random)
    differences = (pool.values[better] - pool.values[worse]).astype(np.float64)
    # A pair that a fixed weight decides says nothing of the free ones.
    differences = differences[~differences[:, ~free].any(1)]
    learnt = start.copy()
    learnt[free] = _logistic_regression(differences[:, free])
    return careful_step(pool, start, learnt, free, settings.max_step)


def _pairs(
    pool: Pool, settings: TuningSettings, random: np.random.Generator
) -> tuple[Array, Array]:
    """Of each sentence's random pairs, those that differ most: the better rows, and the worse."""
    gains, offsets = sentence_objectives(pool.statistics), pool.offsets
    draws, kept = settings.pro_samples, min(settings.pro_pairs, settings.pro_samples)
    found, size = [], max(1, _DRAWS_AT_ONCE // draws)
    for first in range(0, len(offsets) - 1, size):
        bounds = offsets[first : first + size + 1, None]
        rows = random.integers(bounds[:-1], bounds[1:], (2, len(bounds) - 1, draws))
        largest = np.argpartition(-np.abs(gains[rows[0]] - gains[rows[1]]), kept - 1)[:, :kept]
        found.append(np.take_along_axis(rows, largest[None], axis=2).reshape(2, -1))
    pairs = np.concatenate(found, axis=1)
    lead = gains[pairs[0]] - gains[pairs[1]]
    better, worse = np.where(lead > 0, pairs, pairs[::-1])[:, np.abs(lead) > _LEAST_DIFFERENCE]
    return better, worse


def _logistic_regression(differences: Array) -> Array:
    """Newton's method for weights that score every row above 0. The ridge keeps them finite."""
    weights = np.zeros(differences.shape[1])
    for _ in range(_NEWTON_STEPS):
        wrong = (1 - np.tanh(differences @ weights / 2)) / 2  # the logistic, with no overflow
        gradient = wrong @ differences - _RIDGE * weights
        curvature = (differences.T * (wrong * (1 - wrong))) @ differences
        step = np.linalg.solve(curvature + _RIDGE * np.eye(len(weights)), gradient)
        weights += step
        if np.abs(step).max() < _CONVERGED:
            break
    return weights
