"""Lattice MERT (Macherey et al., 2008): exact line searches over whole forests.

`LatticeMert.decode` and `.optimise` are the two halves of a round of `loop.tune`. The loop's pool
holds a few translations of every earlier round, which compete with the forests' own. Forests are
not saved: after an interruption, those that are needed are decoded again.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from hpbgpu.core.arrays import Array
from hpbgpu.core.parallel.workers import Workers
from hpbgpu.search.forest import Derivations
from hpbgpu.settings.search import TuningSettings
from hpbgpu.tune.envelopes import envelope
from hpbgpu.tune.forests import ScoredForest
from hpbgpu.tune.mert import LineSearch
from hpbgpu.tune.objective import Metric
from hpbgpu.tune.pool import Pool

_MOST_SWEEPS = 2  # over all directions, in a round
_LEAST_GAIN = 0.1  # in the objective, for another sweep


class DevForest(NamedTuple):
    forest: ScoredForest
    sentences: Array  # each goal's number in the dev set


class Decoded(NamedTuple):
    forests: Sequence[DevForest]
    lists: Sequence[Pool] = ()  # of the sentences that have no forest


class LatticeMert:
    """`search(weights)` decodes the dev set. At most two rounds' forests are held."""

    def __init__(self, search: Callable[[Array], Decoded], metric: Metric) -> None:
        self._search, self._metric = search, metric
        self._held: dict[bytes, Decoded] = {}
        self._start: Array | None = None  # where the latest climb began

    def _decoded(self, weights: Array) -> Decoded:
        if weights.tobytes() not in self._held:
            self._held[weights.tobytes()] = self._search(weights)
        return self._held[weights.tobytes()]

    def decode(self, weights: Array, size: int) -> Pool:
        """The best translations; then those that are best on the way back to the last start.

        If the step was a bad one, these tell the next climb what its forests lacked.
        """
        forests, lists = self._decoded(weights)
        pools = [self._pool(own, own.forest.best()) for own in forests]
        if self._start is not None and size > 1:
            back = weights, self._start - weights, 0, 1
            pools += [self._pool(own, envelope(own.forest, *back)[0]) for own in forests]
        return Pool.merge([*pools, *lists])

    def optimise(
        self,
        pool: Pool,
        start: Array,
        free: Array,
        settings: TuningSettings,
        random: np.random.Generator,
        workers: Workers,
    ) -> Array:
        """Only the `free` weights move, each by at most `max_step`."""
        decoded = self._decoded(start)
        self._held, self._start = {start.tobytes(): decoded}, start
        axes, box = np.eye(len(start))[free], np.stack([start, start])
        box += [[-settings.max_step], [settings.max_step]]
        weights, best = start, pool.quality(start)
        for _ in range(_MOST_SWEEPS):
            slants = random.standard_normal((settings.directions, len(axes))) @ axes
            slants /= np.linalg.norm(slants, axis=1, keepdims=True)
            before = best
            for direction in random.permutation(np.concatenate([axes, slants])):
                walls = (box - weights)[:, direction != 0] / direction[direction != 0]
                line = weights, direction, walls.min(0).max(), walls.max(0).min()
                step, value = self.line_search(decoded.forests, pool, line, workers)
                if value >= best:
                    best, weights = value, weights + step * direction
            if best - before < _LEAST_GAIN:
                break
        return weights

    def line_search(
        self,
        forests: Sequence[DevForest],
        pool: Pool,
        line: tuple[Array, Array, float, float],
        workers: Workers,
    ) -> tuple[float, float]:
        """The best step and its score. `line` is the weights, a direction and the step's range."""

        def lines_of(own: DevForest) -> Pool:
            return self._pool(own, *envelope(own.forest, *line))

        earlier = pool._replace(values=np.column_stack(list(map(pool.scores, line[:2]))))
        lines = Pool.merge([*workers.stream(lines_of, forests), earlier])
        scores, slopes = np.ascontiguousarray(lines.values.T)
        return LineSearch(lines)(scores, slopes, *line[2:])

    def _pool(self, own: DevForest, derivations: Derivations, values: Array | None = None) -> Pool:
        """Without `values`, the rows get their features' values."""
        words, edges = own.forest.read(derivations)
        if values is None:
            by_edge = own.forest.values.take(edges.values, axis=0)
            values = np.add.reduceat(by_edge, edges.offsets[:-1], dtype=np.float64)
        sentences = own.sentences[derivations.sentences]
        statistics = self._metric.statistics(words, sentences)
        return Pool(sentences, values.astype(np.float32), statistics)
