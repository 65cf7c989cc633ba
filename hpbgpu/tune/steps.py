"""What MIRA and PRO do with the weights that they learn, before those are decoded.

Both learn from single sentences and from lists that other weights made. Left alone, they drift
short, or run away when every hypothesis is too short.
"""

from __future__ import annotations

import numpy as np

from hpbgpu.core.arrays import Array
from hpbgpu.tune.bleu import ORDER, REFERENCE_LENGTH
from hpbgpu.tune.mert import LineSearch
from hpbgpu.tune.pool import Pool

_SLACK = 0.05  # of the references' length


def normalised(weights: Array, free: Array) -> Array:
    """Scale the free weights so that their sizes sum to 1; `max_step` is in that unit."""
    return np.where(free, weights / (np.abs(weights[free]).sum() or 1), weights)


def careful_step(pool: Pool, start: Array, learnt: Array, free: Array, max_step: float) -> Array:
    """Go at most `max_step` towards `learnt`, then set the length for the best corpus BLEU."""
    if not np.any(learnt[free]):
        return start
    move = (normalised(learnt, free) - start) * (not _all_too_short(pool, start))
    weights = start + move * min(1, max_step / (np.abs(move).max() or 1))
    feature = _length_feature(pool, free)
    slopes, moved = np.ascontiguousarray(pool.values[:, feature]), (weights - start)[feature]
    step, _ = LineSearch(pool)(pool.scores(weights), slopes, -max_step - moved, max_step - moved)
    weights[feature] += step
    return weights


def _all_too_short(pool: Pool, weights: Array) -> bool:
    """Then every weight is learnt as a word bonus, so only the real one should move."""
    totals = pool.best_totals(weights)
    longest = np.maximum.reduceat(pool.statistics[:, ORDER], pool.offsets[:-1]).sum()
    wanted = totals[REFERENCE_LENGTH]
    return bool(totals[ORDER] < (1 - _SLACK) * wanted and longest < (1 + _SLACK) * wanted)


def _length_feature(pool: Pool, free: Array) -> int:
    """The free feature that follows a hypothesis's length most closely: the word penalty."""
    firsts = pool.offsets[pool.sentences]
    values = pool.values - pool.values[firsts]
    lengths = (pool.statistics[:, ORDER] - pool.statistics[firsts, ORDER]).astype(np.float32)
    sizes = np.sqrt(np.einsum("hf,hf->f", values, values))
    closeness = np.abs(np.einsum("hf,h->f", values, lengths)) / np.maximum(sizes, 1e-9)
    return int(np.argmax(np.where(free, closeness, -1)))
