"""The length of the output, which is what a pool knows least about.

An n-best list varies a few words of its sentence, while new weights change all of them. So the
decoder's length moves much further than the pool's, and a tuner that believes the pool overshoots.
Every log probability also falls with length, so any of them can pass for a word penalty.
"""

from __future__ import annotations

import numpy as np

from hpbgpu.core.arrays import Array
from hpbgpu.tune.bleu import LENGTH, length_ratio
from hpbgpu.tune.pool import Pool

SLACK = 0.05  # a length ratio within this of 1 is about right
_SHARPNESS = 100  # turns scores into a posterior that only near ties share
# Lengthening feeds itself, as long rules bring further words that pay. Shortening does not.
_LENGTHENING = 1.4
_FLAT = 1e-3  # a slope or a spread below this is rounding


def length_feature(pool: Pool, free: Array) -> int:
    """The free feature that follows a hypothesis's length most closely: the word penalty."""
    values = pool.centred(pool.values)
    sizes = np.sqrt(np.einsum("hf,hf->f", values, values))
    products = np.einsum("hf,h->f", values, pool.centred(pool.statistics[:, LENGTH]))
    return int(np.argmax(np.where(free, np.abs(products) / np.maximum(sizes, _FLAT), -1)))


def neutral_axes(pool: Pool, free: Array) -> Array:
    """(free, features): for each free weight, a direction that moves it and keeps the length.

    The word penalty makes up the difference, and keeps its plain axis. One unit of any direction
    spreads the scores of a list by 1.
    """
    values, penalty = pool.centred(pool.values), length_feature(pool, free)
    covariance = np.einsum("hf,hg->fg", values, values, optimize=True) / np.float64(len(values))
    axes = np.eye(len(free))
    axes[:, penalty] = -covariance[penalty] / max(covariance[penalty, penalty], _FLAT)
    axes[penalty, penalty] = 1
    variances = np.einsum("af,fg,ag->a", axes, covariance, axes)
    # A feature that hardly varies would get a huge unit, and learn from a handful of sentences.
    floor = max(float(np.median(variances[free])) / 10, _FLAT)
    scaled: Array = axes / np.sqrt(np.maximum(variances, floor))[:, None]
    return scaled[free]


class LengthForecast:
    """How long the decoder's output will be near `start`, which are weights that it has decoded.

    The lists do hold the near ties that a very small step would flip. They give the slope of the
    log length along each weight, and the forecast follows that slope to the end of the step.
    """

    def __init__(self, pool: Pool, start: Array, free: Array) -> None:
        self._pool, self._start, self._penalty = pool, start, length_feature(pool, free)
        self._ratio = length_ratio(pool.best_totals(start))
        posterior, lengths = pool.posterior(_SHARPNESS * start), pool.statistics[:, LENGTH]
        means = np.bincount(pool.sentences, posterior * lengths)
        shares = posterior * (lengths - means[pool.sentences]) / max(means.sum(), 1)
        self._slopes = _SHARPNESS * np.einsum("h,hf->f", shares, pool.values) * free

    def keeping_length(self, before: Array, after: Array) -> Array:
        """`after`, with the word penalty that gives it the length of `before`."""
        return self._with_change(after, self._slopes @ (before - self._start))

    def corrected(self, weights: Array) -> Array:
        """With the word penalty that gives the decoder the length that the pool has at `weights`.

        If the pool has nothing near the references' length, the aim is that length.
        """
        pool = self._pool
        totals, lengths = pool.best_totals(weights), pool.statistics[:, LENGTH]
        wanted = length_ratio(totals)
        if not (wanted and self._ratio):
            return weights
        shortest, longest = (
            extreme.reduceat(lengths, pool.offsets[:-1]).sum() * wanted / totals[LENGTH]
            for extreme in (np.minimum, np.maximum)
        )
        if (wanted < 1 - SLACK and longest < 1 + SLACK) or (
            wanted > 1 + SLACK and shortest > 1 - SLACK
        ):
            wanted = 1
        change = np.log(wanted / self._ratio)
        return self._with_change(weights, change / _LENGTHENING if change > 0 else change)

    def _with_change(self, weights: Array, change: float) -> Array:
        """With the word penalty for which the slopes give this change of the log length."""
        weights, slope = weights.copy(), self._slopes[self._penalty]
        if abs(slope) > _FLAT:
            weights[self._penalty] += (change - self._slopes @ (weights - self._start)) / slope
        return weights
