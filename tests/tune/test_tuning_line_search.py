"""MERT's line search, against trying every interval."""

from itertools import combinations

import numpy as np
import pytest

from hpbgpu.tune.bleu import bleu
from hpbgpu.tune.mert import LineSearch
from hpbgpu.tune.pool import Pool


def random_pool(random):
    sentences = np.repeat(np.arange(6), random.integers(1, 12, size=6))
    totals = random.integers(4, 15, size=(len(sentences), 1)) - np.arange(4)
    matches = random.integers(0, totals + 1)
    statistics = np.column_stack([matches, totals, np.full(len(sentences), 10)])
    return Pool(sentences, np.zeros((len(sentences), 1), np.float32), statistics.astype(np.int32))


def bleu_at(pool, scores, slopes, step):
    heights = scores.astype(float) + step * slopes.astype(float)
    own = (np.flatnonzero(pool.sentences == sentence) for sentence in range(6))
    return bleu(pool.statistics[[rows[heights[rows].argmax()] for rows in own]].sum(0, np.int64))


# Small whole numbers give parallel lines, equal lines, and many lines through one point.
@pytest.mark.parametrize("whole", [False, True])
@pytest.mark.parametrize(("low", "high"), [(-1, 1), (0, 0.3), (-50, 50)])
def test_line_search_finds_the_best_interval(whole, low, high):
    for seed in range(25):
        random = np.random.default_rng(seed)
        pool = random_pool(random)
        lines = 2 * random.standard_normal((2, len(pool.sentences)))
        scores, slopes = (lines.round() if whole else lines).astype(np.float32)
        crossings = [
            (float(scores[a]) - float(scores[b])) / (float(slopes[b]) - float(slopes[a]))
            for a, b in combinations(range(len(scores)), 2)
            if pool.sentences[a] == pool.sentences[b] and slopes[a] != slopes[b]
        ]
        bounds = np.unique(np.clip([low, high, *crossings], low, high))
        best = max(bleu_at(pool, scores, slopes, at) for at in (bounds[1:] + bounds[:-1]) / 2)

        step, value = LineSearch(pool)(scores, slopes, float(low), float(high))
        assert low <= step <= high
        assert value == pytest.approx(best)
        assert bleu_at(pool, scores, slopes, step) == pytest.approx(best)
