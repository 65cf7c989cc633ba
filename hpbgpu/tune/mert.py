"""Minimum error rate training (Och, 2003): exact line searches for the best score on a pool."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hpbgpu.core.arrays import Array
from hpbgpu.core.jit import inline, kernel
from hpbgpu.core.parallel.workers import Workers
from hpbgpu.settings.search import TuningSettings
from hpbgpu.tune.length import neutral_axes
from hpbgpu.tune.objective import objective
from hpbgpu.tune.pool import Pool

_LEAST_GAIN = 0.003  # in the objective, for another sweep over the directions
_NARROWEST = 1e-6  # a narrower interval would not survive rounding


class LineSearch:
    """Along a line each hypothesis's score is straight, so the objective is a step function."""

    def __init__(self, pool: Pool) -> None:
        self._offsets, self._statistics = pool.offsets, pool.statistics
        self._survivors = np.empty(int(np.diff(self._offsets).max()), np.int64)
        self._points = np.empty(len(pool.sentences))
        self._changes = np.empty((len(pool.sentences), 2), np.int64)

    def __call__(
        self, scores: Array, slopes: Array, low: float, high: float
    ) -> tuple[float, float]:
        """The best step between `low` and `high`, and its objective."""
        totals = np.zeros(self._statistics.shape[1], np.int64)
        lines = _Lines(scores, slopes, self._offsets, self._statistics)
        count = _envelopes(lines, low, high, self._survivors, totals, self._points, self._changes)
        order = np.argsort(self._points[:count])
        bounds = np.concatenate([[low], self._points[order], [high]])
        return _sweep(self._statistics, self._changes.take(order, axis=0), bounds, totals)


def mert(
    pool: Pool,
    start: Array,
    free: Array,
    settings: TuningSettings,
    random: np.random.Generator,
    workers: Workers,
) -> Array:
    """Only the `free` weights move, each by at most `max_step`.

    The directions keep the length: a plain axis changes it, so the brevity penalty would stop
    the climb at once. The result is the mean of the restarts' optima. The best of them owes much
    to the dev set's noise, and scores lower on held-out sentences.
    """
    axes = neutral_axes(pool, free)
    slants = random.standard_normal((settings.directions, len(axes))) @ axes
    directions = np.concatenate([axes, slants])
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    slopes = [pool.scores(direction) for direction in directions]
    lowest, highest = start - settings.max_step, start + settings.max_step

    def climb(task: tuple[Array, Array]) -> Array:
        weights, order = task
        search, best, before = LineSearch(pool), -1.0, -2.0
        while best - before > _LEAST_GAIN:
            before, scores = best, pool.scores(weights)
            for number in order:
                direction, moving = directions[number], directions[number] != 0
                walls = (np.stack([lowest, highest]) - weights)[:, moving] / direction[moving]
                step, value = search(scores, slopes[number], walls.min(0).max(), walls.max(0).min())
                if value >= best:  # on a tie too: the middle of an interval is the safer place
                    best, weights = value, weights + step * direction
                    scores += np.float32(step) * slopes[number]
        return weights

    jumps = random.uniform(-0.5, 0.5, (settings.restarts, len(start))) * settings.max_step * free
    tasks = [(point, random.permutation(len(directions))) for point in [start, *(start + jumps)]]
    return np.mean(list(workers.stream(climb, tasks)), axis=0)


class _Lines(NamedTuple):
    scores: Array
    slopes: Array
    offsets: Array
    statistics: Array


@inline
def _height(lines: _Lines, line: int, step: float) -> float:
    return np.float64(lines.scores[np.uint64(line)]) + step * lines.slopes[np.uint64(line)]


@inline
def _crossing(lines: _Lines, flatter: int, steeper: int) -> float:
    rise = np.float64(lines.slopes[steeper]) - lines.slopes[flatter]
    return (np.float64(lines.scores[flatter]) - lines.scores[steeper]) / rise


@kernel
def _envelopes(
    lines: _Lines,
    low: float,
    high: float,
    survivors: Array,
    totals: Array,
    points: Array,
    changes: Array,
) -> int:
    """Sum the statistics at `low`, and list where each sentence's best hypothesis changes."""
    count = 0
    for sentence in range(len(lines.offsets) - 1):
        own = range(lines.offsets[sentence], lines.offsets[sentence + 1])
        current = final = own.start
        at_low = at_high = -np.inf
        for line in own:
            if _height(lines, line, low) > at_low:
                current, at_low = line, _height(lines, line, low)
            if _height(lines, line, high) > at_high:
                final, at_high = line, _height(lines, line, high)
        for column in range(len(totals)):
            totals[column] += lines.statistics[current, column]
        if lines.slopes[final] <= lines.slopes[current]:
            continue

        # Any other line of the envelope passes above the point where those two cross, so
        # few remain, and they need no sorting.
        step, kept = _crossing(lines, current, final), 0
        level = _height(lines, current, step)
        for line in own:
            if _height(lines, line, step) > level and line != final:
                survivors[kept] = line
                kept += 1
        while current != final:
            following, step = final, _crossing(lines, current, final)
            for line in survivors[:kept]:
                between = lines.slopes[current] < lines.slopes[line] < lines.slopes[final]
                if between and _crossing(lines, current, line) < step:
                    following, step = line, _crossing(lines, current, line)
            points[count], changes[count, 0], changes[count, 1] = (
                min(max(step, low), high),
                current,
                following,
            )
            current, count = following, count + 1
    return count


@kernel
def _sweep(statistics: Array, changes: Array, bounds: Array, totals: Array) -> tuple[float, float]:
    best_step, best = 0.0, -1.0
    for interval in range(len(bounds) - 1):
        if bounds[interval + 1] - bounds[interval] > _NARROWEST:
            step, value = (bounds[interval] + bounds[interval + 1]) / 2, objective(totals)
            if value > best or (value == best and abs(step) < abs(best_step)):
                best_step, best = step, value
        if interval < len(changes):
            for column in range(len(totals)):
                totals[column] += statistics[changes[interval, 1], column]
                totals[column] -= statistics[changes[interval, 0], column]
    return best_step, best
