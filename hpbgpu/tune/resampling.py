"""sacreBLEU's bootstrap, for systems that have several runs.

A system's score on a resampled test set is the mean of its runs' scores there. With one run a
system, the samples are sacreBLEU's.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from hpbgpu.core.arrays import Array

SEED = 12345  # sacreBLEU's


class Scores(NamedTuple):
    """Of one system, by one measure."""

    runs: Array  # (runs,) on the test set itself
    samples: Array  # (runs, resamples)

    def interval(self) -> float:
        """Half the width of the 95% interval of the mean over runs."""
        ordered = np.sort(self.samples.mean(0))
        tail = len(ordered) // 40
        return float(ordered[-1 - tail] - ordered[tail]) / 2


class Bootstrap:
    def __init__(self, sentences: int, resamples: int) -> None:
        drawn = np.random.default_rng(SEED).choice(sentences, size=(resamples, sentences))
        self._counts = np.array([np.bincount(row, minlength=sentences) for row in drawn], float)

    def scores(self, runs: Sequence[Array], score: Callable[[Sequence[float]], float]) -> Scores:
        """Each of `runs` is (sentences, statistics), and `score` takes their sums."""
        whole = [score(statistics.sum(0).tolist()) for statistics in runs]
        samples = [list(map(score, (self._counts @ statistics).tolist())) for statistics in runs]
        return Scores(np.array(whole), np.array(samples))
