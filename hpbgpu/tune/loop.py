"""The rounds of tuning: decode, merge the lists, optimise, and keep what decoded best."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from hpbgpu.core.arrays import Array
from hpbgpu.core.errors import DamageError
from hpbgpu.core.parallel.workers import Workers
from hpbgpu.core.parts import Part
from hpbgpu.core.progress import log, progress
from hpbgpu.settings.search import TuningSettings
from hpbgpu.tune.bleu import bleu
from hpbgpu.tune.length import SLACK
from hpbgpu.tune.mert import mert
from hpbgpu.tune.mira import mira
from hpbgpu.tune.objective import character_penalty, length_penalty, length_ratio, plain_chrf
from hpbgpu.tune.pool import Pool
from hpbgpu.tune.pro import pro
from hpbgpu.tune.steps import normalised

# (pool, starting weights, mask of the free ones, settings, random numbers, workers) -> weights
Optimiser = Callable[[Pool, Array, Array, TuningSettings, np.random.Generator, Workers], Array]
OPTIMISERS: dict[str, Optimiser] = {"mert": mert, "mira": mira, "pro": pro}

_SETTLED = 1e-3  # weights that move less than this are not worth another decoding
_LUCK = 0.3  # the score by which nearly equal weights can differ on a dev set
_PATIENCE = 2  # rounds in a row with no clear gain, after which tuning ends


@dataclass
class Round:
    weights: list[float]
    bleu: float  # of the decoder's own best translations with these weights
    length_ratio: float
    chrfpp: float | None = None  # if that is the metric
    character_penalty: float | None = None  # on raw text's BLEU, if there is one

    @classmethod
    def of(cls, weights: Array, lists: Pool) -> Round:
        totals = lists.first_totals()
        scores = bleu(totals), length_ratio(totals), plain_chrf(totals)
        penalty = character_penalty(totals)
        return cls(weights.tolist(), *scores, penalty if penalty < 1 else None)

    @property
    def objective(self) -> float:
        if self.chrfpp is None:
            return self.bleu * (self.character_penalty or 1)
        return self.chrfpp * length_penalty(self.length_ratio)

    @property
    def scores(self) -> str:
        chrf = "" if self.chrfpp is None else f"chrF++ {self.chrfpp:.2f}, "
        factor = round(self.character_penalty or 1, 3)
        short = f" × {factor} for too few characters" if factor < 1 else ""
        return f"dev {chrf}BLEU {self.bleu:.2f}{short}"


def tune(
    decode: Callable[[Array, int], Pool],
    weights: Array,
    free: Array,
    optimise: Optimiser,
    settings: TuningSettings,
    seed: int,
    workers: Workers,
    checkpoints: Path,
) -> list[Round]:
    """`decode(weights, size)` gives n-best lists. The result's first round is the untuned one.

    Each round is saved in the folder `checkpoints`, where an interrupted call's are taken up.
    """
    rounds: list[Round] = []
    pools: list[Pool] = []
    weights = normalised(weights, free)
    for number in progress(range(settings.rounds + 1), "tuning"):
        place, last = checkpoints / f"round-{number}", number == settings.rounds
        if saved := _load_round(place):
            weights, lists = saved
        else:
            if rounds:
                start, step, failures = _course(rounds, settings.max_step)
                if failures >= _PATIENCE:
                    break
                random = np.random.default_rng([seed, number - 1])
                within = replace(settings, max_step=step)
                weights = normalised(optimise(pools[0], start, free, within, random, workers), free)
                if not _worth_decoding(weights, free, rounds):
                    break
            lists = decode(weights, 1 if last else settings.nbest)
            Part.of(weights=weights, lists=lists).save(place)
        rounds.append(Round.of(weights, lists))
        ratio = rounds[-1].length_ratio
        note = " (from the interrupted run)" if saved else ""
        log.info("round %d: %s, length ratio %.3f%s", number, rounds[-1].scores, ratio, note)
        pools = [Pool.merge([*pools, lists])]
    return rounds


def best_round(rounds: list[Round]) -> Round:
    """The highest objective wins. A round of the wrong length must lead by more than luck gives."""

    def merit(tried: Round) -> float:
        wrong = np.interp(abs(tried.length_ratio - 1), [SLACK / 2, SLACK], [0, 1])
        return float(tried.objective - wrong * _luck(tried))

    return max(rounds, key=merit)


def _luck(tried: Round) -> float:
    return min(_LUCK, tried.objective / 10)


def _course(rounds: list[Round], max_step: float) -> tuple[Array, float, int]:
    """Where the next round starts, its longest step, and the rounds since a clear gain.

    A round that loses halves the step, and one that gains doubles it again. While the length is
    far off, a round that brings it nearer is a gain whatever its score.
    """
    start, step, failures = rounds[0], max_step, 0
    for tried in rounds[1:]:
        error = abs(start.length_ratio - 1)
        if tried.objective > start.objective or (
            error > SLACK and abs(tried.length_ratio - 1) < error
        ):
            is_clear = error > SLACK or tried.objective > start.objective + _luck(start) / 2
            start, step, failures = tried, min(2 * step, max_step), 0 if is_clear else failures + 1
        else:
            taken = np.abs(np.subtract(tried.weights, start.weights)).max()
            step, failures = min(step, float(taken)) / 2, failures + (error <= SLACK)
    return np.array(start.weights), step, failures


def _worth_decoding(weights: Array, free: Array, rounds: list[Round]) -> bool:
    usable = bool(np.all(np.isfinite(weights)) and np.any(weights[free]))
    return usable and all(np.abs(weights - tried.weights).max() >= _SETTLED for tried in rounds)


def _load_round(place: Path) -> tuple[Array, Pool] | None:
    try:
        part = Part.open(place)
        part.verify()
    except DamageError:  # never saved, or cut off
        return None
    return part.arrays["weights"], part.record("lists", Pool)
