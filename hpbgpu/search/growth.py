"""Growing a forest a step at a time: score the candidates, recombine them, keep the best."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from hpbgpu.core.arrays import Array, with_room
from hpbgpu.core.errors import HpbgpuError
from hpbgpu.search.cells import Cells, Step
from hpbgpu.search.forest import Forest
from hpbgpu.search.merge import Merged, Scratch, merge
from hpbgpu.search.scoring import Scoring

# Both count in natural logs of the scorers, as `search.beam` does.
HISTOGRAM_REACH = 25.0
NARROWEST_BEAM = 0.01  # keeps a cell's best candidate clear of rounding error
_MOST_RESERVED = 2**20  # nodes


def require_finite(is_finite: object) -> None:
    if not is_finite:
        raise HpbgpuError("A feature gave a score that is not finite. Check the model's weights.")


class GrowingForest:
    """The forest while the search adds to it.

    With `all_edges`, recombined candidates stay in the forest, for k-best lists.
    """

    def __init__(
        self, cells: Cells, cell_limit: int, scorings: Sequence[Scoring], all_edges: bool
    ) -> None:
        self._cells, self._cell_limit = cells, cell_limit
        self._scorings, self._all_edges = scorings, all_edges
        self.nodes = 1
        # Memory costs nothing until it is touched, and this spares most of the copying.
        self.room = min(1 + int(np.minimum(cells.pop_limit, cell_limit).sum()), _MOST_RESERVED)
        self.edges, self.scores = np.empty((self.room, 4), np.int32), np.empty(self.room)
        self.edges[0], self.scores[0] = 0, 0
        self._others: list[tuple[Array, Array, Array]] = []

    def add(self, step: Step, hashes: Array) -> None:
        """Score and merge a step's candidates.

        `hashes` holds the share of each candidate's state that the search itself tracks.
        """
        for scoring in self._scorings:
            scoring.score(step.candidates, step.scores, hashes)
        chosen, heads = self._merge(step, hashes)
        for scoring in self._scorings:
            scoring.keep(chosen, self.room)
        if self._all_edges:
            ways = np.flatnonzero(heads)
            others = step.candidates.take(ways, axis=0), step.scores[ways], heads[ways]
            self._others.append(others)

    def finished(self, goal_cells: Array) -> Forest:
        best = self.edges[: self.nodes], self.scores[: self.nodes], np.zeros(0, np.int32)
        edges, scores, heads = (
            map(np.concatenate, zip(best, *self._others, strict=True)) if self._others else best
        )
        return Forest(edges, scores, heads, self._cells.first[goal_cells])

    def _merge(self, step: Step, hashes: Array) -> tuple[Array, Array]:
        require_finite(np.isfinite(step.scores.sum()))
        sizes, first = np.diff(step.offsets), self.nodes
        most = first + int(np.minimum(sizes, self._cell_limit).sum())
        self.edges, self.scores = (
            with_room(self.edges, first, most),
            with_room(self.scores, first, most),
        )
        chosen, heads = np.empty((2, len(hashes)), np.int32)
        out, self.room = Merged(chosen, heads, self.edges, self.scores), len(self.scores)
        scratch, limit = Scratch.for_candidates(int(sizes.max(initial=0))), self._cell_limit
        count = merge(step, hashes, self._cells, limit, first, self._all_edges, scratch, out)
        self.nodes += count
        return chosen[:count], heads
