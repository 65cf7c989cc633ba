"""The n-best lists of all rounds so far, merged."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hpbgpu.core.arrays import Array
from hpbgpu.core.hashing import group, hash_rows
from hpbgpu.tune.objective import objective

_RESOLUTION = 1000  # feature values that agree to one part in this many are the same


class Pool(NamedTuple):
    """One row a hypothesis, sorted by sentence. Every sentence has at least one."""

    sentences: Array
    values: Array  # (hypotheses, features) float32
    statistics: Array  # (hypotheses, columns) int32, from a `Metric`

    @classmethod
    def merge(cls, pools: Sequence[Pool]) -> Pool:
        """Earlier rows stay first. Of rows that a tuner can't tell apart, one is kept."""
        sentences, values, statistics = map(np.concatenate, zip(*pools, strict=True))
        rounded = np.rint(values * _RESOLUTION).astype(np.int64).astype(np.int32)
        rows = np.column_stack([sentences.astype(np.int32), rounded, statistics])
        _, kept = group(hash_rows(rows.ravel(), np.arange(len(rows) + 1) * rows.shape[1]))
        kept = kept[np.argsort(sentences[kept], kind="stable")]
        return cls(sentences[kept], values.take(kept, axis=0), statistics.take(kept, axis=0))

    @property
    def offsets(self) -> Array:
        return np.searchsorted(self.sentences, np.arange(self.sentences[-1] + 2))

    def of_sentences(self, chosen: Array) -> Pool:
        """`chosen` is a mask over the sentences, which are numbered anew."""
        rows = np.flatnonzero(chosen[self.sentences])
        sentences = (np.cumsum(chosen) - 1)[self.sentences[rows]]
        return Pool(sentences, self.values.take(rows, axis=0), self.statistics.take(rows, axis=0))

    def centred(self, column: Array) -> Array:
        """float32: each row of `column` less the mean of its sentence's rows."""
        offsets = self.offsets
        sizes, rows = np.diff(offsets), column.astype(np.float32)
        means = (np.add.reduceat(rows, offsets[:-1]).T / sizes).T.astype(np.float32)
        rows -= np.repeat(means, sizes, axis=0)
        return rows

    def posterior(self, weights: Array) -> Array:
        """Each hypothesis's probability in its list, with scores as natural logs."""
        scores = self.scores(weights).astype(np.float64)
        masses = np.exp(scores - np.maximum.reduceat(scores, self.offsets[:-1])[self.sentences])
        shares: Array = masses / np.bincount(self.sentences, masses)[self.sentences]
        return shares

    def scores(self, weights: Array) -> Array:
        scores: Array = np.einsum("hf,f->h", self.values, weights.astype(np.float32))
        return scores

    def best_totals(self, weights: Array) -> Array:
        return self.top_totals(self.scores(weights))

    def top_totals(self, scores: Array) -> Array:
        """The summed statistics of each sentence's best hypothesis; of equals, the first."""
        starts = self.offsets[:-1]
        best = np.flatnonzero(scores == np.maximum.reduceat(scores, starts)[self.sentences])
        return self.statistics[best[np.searchsorted(best, starts)]].sum(0, dtype=np.int64)

    def quality(self, weights: Array) -> float:
        return objective(self.best_totals(weights))

    def first_totals(self) -> Array:
        """The summed statistics of each sentence's first hypothesis."""
        return self.statistics[self.offsets[:-1]].sum(0, dtype=np.int64)
