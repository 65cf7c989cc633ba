"""Makes any optimiser on pools steady: it runs on random halves of the dev set.

BLEU on a thousand sentences is a jagged function of the weights, and its highest peak is mostly
luck. The mean over halves (bagging) finds the hill under the peaks, and the halves' disagreement
tells the prior how far to trust it.
"""

from __future__ import annotations

import numpy as np

from hpbgpu.core.arrays import Array
from hpbgpu.core.parallel.workers import Workers
from hpbgpu.settings.search import TuningSettings
from hpbgpu.tune.length import LengthForecast
from hpbgpu.tune.loop import Optimiser
from hpbgpu.tune.pool import Pool
from hpbgpu.tune.prior import Prior
from hpbgpu.tune.steps import limited, normalised


def bagged(optimise: Optimiser, prior: Prior, fixed_lists: bool = False) -> Optimiser:
    """With `fixed_lists` no weight changes the lists, so the pool is right about the length."""

    def step(
        pool: Pool,
        start: Array,
        free: Array,
        settings: TuningSettings,
        random: np.random.Generator,
        workers: Workers,
    ) -> Array:
        def estimate(task: tuple[Array, np.random.Generator]) -> Array:
            chosen, draws = task
            found = optimise(pool.of_sentences(chosen), start, free, settings, draws, Workers())
            return normalised(found, free)

        halves = _halves(len(pool.offsets) - 1, settings.splits, random)
        if halves:
            tasks = zip(halves, random.spawn(len(halves)), strict=True)
            estimates = np.array(list(workers.stream(estimate, tasks)))
        else:
            estimates = normalised(optimise(pool, start, free, settings, random, workers), free)[None]
        forecast = LengthForecast(pool, start, free)
        weights = prior.posterior_mean(estimates, free, settings.prior)
        weights = forecast.keeping_length(estimates.mean(0), weights)
        if not fixed_lists:
            weights = forecast.corrected(weights)
        return limited(start, weights, free, settings.max_step)

    return step


def _halves(sentences: int, splits: int, random: np.random.Generator) -> list[Array]:
    """Both sides of each split, as masks, so that every sentence counts equally."""
    sides = [random.permutation(sentences) % 2 == 0 for _ in range(splits if sentences > 1 else 0)]
    return [*sides, *(~side for side in sides)]
