"""The rounds of tuning: decode, merge the lists, optimise, and keep what decoded best."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from hpbgpu.core.arrays import Array
from hpbgpu.core.progress import log, progress
from hpbgpu.core.workers import Workers
from hpbgpu.tune.bleu import ORDER, REFERENCE_LENGTH, bleu
from hpbgpu.tune.mert import mert
from hpbgpu.tune.pool import Pool
from hpbgpu.tune.settings import TuningSettings

# (pool, starting weights, mask of the free ones, settings, random numbers, workers) -> weights
Optimiser = Callable[[Pool, Array, Array, TuningSettings, np.random.Generator, Workers], Array]
OPTIMISERS: dict[str, Optimiser] = {"mert": mert}

_SETTLED = 1e-3  # weights that move less than this are not worth another decoding


@dataclass
class Round:
    weights: list[float]
    bleu: float  # of the decoder's own best translations with these weights
    length_ratio: float


def tune(
    decode: Callable[[Array, int], Pool],
    weights: Array,
    free: Array,
    optimise: Optimiser,
    settings: TuningSettings,
    seed: int,
    workers: Workers,
) -> list[Round]:
    """`decode(weights, size)` gives n-best lists. The result's first round is the untuned one."""
    rounds: list[Round] = []
    pools: list[Pool] = []
    weights = normalised(weights, free)
    for number in progress(range(settings.rounds + 1), "tuning"):
        last = number == settings.rounds
        lists = decode(weights, 1 if last else settings.nbest)
        totals = lists.first_totals()
        ratio = totals[ORDER] / max(totals[REFERENCE_LENGTH], 1)
        rounds.append(Round(weights.tolist(), bleu(totals), float(ratio)))
        log.info("round %d: dev BLEU %.2f, length ratio %.3f", number, rounds[-1].bleu, ratio)
        if last:
            break
        pools = [Pool.merge([*pools, lists])]
        start, random = np.array(best_round(rounds).weights), np.random.default_rng([seed, number])
        weights = optimise(pools[0], start, free, settings, random, workers)
        if not np.all(np.isfinite(weights)) or not np.any(weights[free]):
            break
        weights = normalised(weights, free)
        if any(np.abs(weights - tried.weights).max() < _SETTLED for tried in rounds):
            break
    return rounds


def best_round(rounds: list[Round]) -> Round:
    return max(rounds, key=lambda tried: tried.bleu)


def normalised(weights: Array, free: Array) -> Array:
    """Scale the free weights so that their sizes sum to 1; `max_step` is in that unit."""
    return np.where(free, weights / np.abs(weights[free]).sum(), weights)
