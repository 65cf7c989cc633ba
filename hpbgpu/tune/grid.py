"""Grid search over a few weights, some of which sum to 1.

A point is a row of whole hundredths: first the shares, which are positive and sum to 100, and
then the other weights. The whole grid is searched as finely as `_MOST_POINTS` allows, which for
two shares is exhaustively. Finer grids around the best point follow.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from itertools import product
from math import prod

import numpy as np

from hpbgpu.core.arrays import Array

WHOLE = 100
_REACH = 300  # the other weights' first grid goes this far either way
_MOST_POINTS = 1000
_STEPS = (1, 2, 5, 10, 20, 25)
_WIDER = 5  # the other weights' first step, in shares' steps


def grid_search(quality: Callable[[Array], Sequence[float]], start: Array, shares: int) -> Array:
    """The point of the highest quality; of equals, the nearest to `start`.

    `quality` takes (points, weights) in hundredths.
    """
    others = len(start) - shares

    def first_axes(step: int) -> list[range]:
        wide = range(-_REACH, _REACH + 1, _WIDER * step)
        return [range(step, WHOLE, step)] * (shares - 1) + [wide] * others

    fitting = (step for step in _STEPS if prod(map(len, first_axes(step))) <= _MOST_POINTS)
    axes, best = first_axes(next(fitting, _STEPS[-1])), start
    while True:
        points = np.vstack([best, _points(axes, shares)])
        distances = np.abs(points - start).sum(1)
        best = points[np.lexsort((distances, -np.array(quality(points))))[0]]
        if all(axis.step == 1 for axis in axes):
            return best
        steps = [(axis.step + 1) // 2 for axis in axes]
        axes = [
            range(middle - 2 * step, middle + 2 * step + 1, step)
            for middle, step in zip(best[1:].tolist(), steps, strict=True)
        ]


def _points(axes: Sequence[range], shares: int) -> Array:
    """The first share is what the others leave."""
    rest = np.array(list(product(*axes)))
    points = np.column_stack([WHOLE - rest[:, : shares - 1].sum(1), rest])
    valid: Array = points[np.all(points[:, :shares] > 0, axis=1)]
    return valid
