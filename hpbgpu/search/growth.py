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
        self.edges, self.scores = np.zeros((1, 4), np.int32), np.zeros(1)  # with room to spare
        self._others: list[tuple[Array, Array, Array]] = []

    def add(self, step: Step, hashes: Array) -> None:
        """Score and merge a step's candidates.

        `hashes` holds the share of each candidate's state that the search itself tracks.
        """
        for scoring in self._scorings:
            scoring.score(step.candidates, step.scores, hashes)
        chosen, heads = self._merge(step, hashes)
        for scoring in self._scorings:
            scoring.keep(chosen)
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

    def _merge(self, step: Step, hashes: Array) -> Merged:
        if not np.isfinite(step.scores.sum()):
            raise HpbgpuError(
                "A feature gave a score that is not finite. Check the model's weights."
            )
        out = Merged(*np.empty((2, len(hashes)), np.int32))
        scratch = Scratch.for_candidates(int(np.diff(step.offsets).max(initial=0)))
        first = self.nodes
        count = merge(step, hashes, self._cells, self._cell_limit, first, scratch, out)
        chosen, self.nodes = out.chosen[:count], first + count
        self.edges = with_room(self.edges, first, self.nodes)
        self.scores = with_room(self.scores, first, self.nodes)
        step.candidates.take(chosen, axis=0, out=self.edges[first : self.nodes], mode="clip")
        step.scores.take(chosen, out=self.scores[first : self.nodes], mode="clip")
        return Merged(chosen, out.heads)
