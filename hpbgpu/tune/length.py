"""The length of the output, which is what a pool knows least about.

An n-best list varies a few words of its sentence, while new weights change all of them. So the
decoder's length moves much further than the pool's, and a tuner that believes the pool overshoots.
Every log probability also falls with length, so any of them can pass for a word penalty.
"""

from __future__ import annotations

import numpy as np

from hpbgpu.core.arrays import Array
from hpbgpu.tune.bleu import LENGTH
from hpbgpu.tune.objective import length_ratio
from hpbgpu.tune.pool import Pool

SLACK = 0.05  # a length ratio within this of 1 is about right
_SHARPNESS = 100  # turns scores into a posterior that only near ties share
# Decoded output lengthens by more than the slope foretells, so such a step is cut by this much.
_LENGTHENING = 1.4
_MARGIN = 0.02  # for the error of a forecast of the log length
_BISECTIONS = 8
_FAR = 3  # times the usual reach, for a length that is far off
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


def with_length(pool: Pool, weights: Array, penalty: int, ratio: float, reach: float) -> Array:
    """Moves the weight `penalty` by at most `reach`, until the pool has this length ratio."""
    scores, slopes = pool.scores(weights), np.ascontiguousarray(pool.values[:, penalty])

    def excess(step: float) -> float:
        return length_ratio(pool.top_totals(scores + np.float32(step) * slopes)) - ratio

    here = excess(0)
    gains = {step: np.sign(here) * (here - excess(step)) for step in (-reach, reach)}
    near, far = 0.0, max(gains, key=gains.__getitem__)
    if gains[far] <= 0:
        return weights
    for _ in range(_BISECTIONS):
        middle = (near + far) / 2
        near, far = (middle, far) if excess(middle) * here > 0 else (near, middle)
    moved: Array = weights + far * (np.arange(len(weights)) == penalty)
    return moved


def with_decoded_length(
    pool: Pool, start: Array, weights: Array, penalty: int, wanted: float, reach: float
) -> Array:
    """`weights`, with the word penalty for the next decoding. `start` has been decoded.

    `wanted` is the length ratio that the optimiser chose. Just short of 1, precision can make up
    for the brevity penalty, and luck makes that choice. So the aim is halfway from it to 1. When
    `start` is far off, the aim is 1.
    """
    ratio = length_ratio(pool.best_totals(start))
    if not (ratio and wanted):
        return weights
    aim, reach = (np.sqrt(wanted), reach) if abs(ratio - 1) <= SLACK else (1, _FAR * reach)
    weights = with_length(pool, weights, penalty, aim, reach).copy()

    # The pool may hold nothing of that length. So the slopes' forecast has to agree roughly.
    slopes, change = _length_slopes(pool, start), np.log(aim / ratio)
    forecast = slopes @ (weights - start)
    allowed = np.clip(forecast, min(change, 0) - _MARGIN, max(change, 0) / _LENGTHENING + _MARGIN)
    if abs(slopes[penalty]) > _FLAT:
        weights[penalty] += (allowed - forecast) / slopes[penalty]
    return weights


def _length_slopes(pool: Pool, weights: Array) -> Array:
    """Of the decoder's log length along each weight, from the near ties that a small step flips."""
    posterior, lengths = pool.posterior(_SHARPNESS * weights), pool.statistics[:, LENGTH]
    means = np.bincount(pool.sentences, posterior * lengths)
    shares = posterior * (lengths - means[pool.sentences]) / max(means.sum(), 1)
    slopes: Array = _SHARPNESS * np.einsum("h,hf->f", shares, pool.values)
    return slopes
