"""What surrounds an optimiser on pools in each round: bagging, the prior and the length.

BLEU on a thousand sentences is a jagged function of the weights, and its highest peak is mostly
luck. The mean over random halves of the dev set (bagging) finds the hill under the peaks, and the
halves' disagreement tells the prior how far to trust it.
"""

from __future__ import annotations

import numpy as np

from hpbgpu.core.arrays import Array
from hpbgpu.core.parallel.workers import Workers
from hpbgpu.settings.search import TuningSettings
from hpbgpu.tune.length import length_feature, with_decoded_length, with_length
from hpbgpu.tune.loop import OPTIMISERS, Optimiser
from hpbgpu.tune.objective import length_ratio
from hpbgpu.tune.pool import Pool
from hpbgpu.tune.prior import Prior
from hpbgpu.tune.steps import limited, normalised

_BAGGED = "mert", "mira"  # PRO's loss is smooth, and bagging did not raise its held-out BLEU


def steadied(tuner: str, prior: Prior, fixed_lists: bool = False) -> Optimiser:
    """With `fixed_lists` no weight changes the lists, so the pool is right about the length."""

    def step(
        pool: Pool,
        start: Array,
        free: Array,
        settings: TuningSettings,
        random: np.random.Generator,
        workers: Workers,
    ) -> Array:
        def estimate(part: Pool, draws: np.random.Generator, threads: Workers) -> Array:
            return normalised(OPTIMISERS[tuner](part, start, free, settings, draws, threads), free)

        def on_half(task: tuple[Array, np.random.Generator]) -> Array:
            return estimate(pool.of_sentences(task[0]), task[1], Workers())

        splits = settings.splits if tuner in _BAGGED else 0
        if halves := _halves(len(pool.offsets) - 1, splits, random):
            tasks = zip(halves, random.spawn(len(halves)), strict=True)
            estimates = np.array(list(workers.stream(on_half, tasks)))
            mean, weights = (
                estimates.mean(0),
                prior.posterior_mean(estimates, free, settings.prior_strength),
            )
        else:
            mean = weights = estimate(pool, random, workers)
        # The prior moves weights that change the length too, so the word penalty comes last.
        length = length_feature(pool, free), length_ratio(pool.best_totals(mean)), settings.max_step
        if fixed_lists:
            weights = with_length(pool, weights, *length)
        else:
            weights = with_decoded_length(pool, start, weights, *length)
        return limited(start, weights, free, settings.max_step)

    return step


def _halves(sentences: int, splits: int, random: np.random.Generator) -> list[Array]:
    """Both sides of each split, as masks, so that every sentence counts equally."""
    sides = [random.permutation(sentences) % 2 == 0 for _ in range(splits if sentences > 1 else 0)]
    return [*sides, *(~side for side in sides)]
