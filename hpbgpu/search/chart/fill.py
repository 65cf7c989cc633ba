"""Filling the chart of a batch, one span width at a time."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from hpbgpu.core.arrays import Array
from hpbgpu.search.cells import Cells, Step
from hpbgpu.search.chart.cubes import NO_CELL, Cubes, best_scores, build_cubes, cell_slack
from hpbgpu.search.chart.rules import RuleLists
from hpbgpu.search.chart.select import Scratch, select
from hpbgpu.search.contract import Batch
from hpbgpu.search.forest import Forest
from hpbgpu.search.growth import HISTOGRAM_REACH, NARROWEST_BEAM, GrowingForest
from hpbgpu.search.scoring import Scoring
from hpbgpu.settings.search import SearchSettings


class Chart:
    """The cells of one batch, and the order in which to fill them.

    `scale` is the score of one natural log of the scorers, the unit of beam and focus.
    """

    def __init__(
        self, batch: Batch, matches: Array, lists: RuleLists, settings: SearchSettings, scale: float
    ) -> None:
        self._lists, self._settings = lists, settings
        cubes, self._reach = build_cubes(batch, matches), HISTOGRAM_REACH * scale
        self._cubes = cubes._replace(scores=self._cube_scores(cubes))
        slack = cell_slack(batch, self._cubes)

        # A cell that the first pass finds useless gets few candidates, or none.
        live = np.flatnonzero(slack < settings.beam * scale + 1e-6)
        slack = slack[live] / scale
        self._cells = cells = Cells(
            np.zeros(batch.cells, np.int32),
            np.zeros(batch.cells, np.int32),
            np.full(batch.cells, -np.inf),
            np.zeros(batch.cells, np.int64),
            np.zeros(batch.cells),
        )
        cells.size[NO_CELL], cells.top[NO_CELL] = 1, 0
        cells.pop_limit[live] = settings.pop_limit * np.exp(-settings.focus * slack) + 0.5
        cells.beam[live] = np.maximum(settings.beam - slack, NARROWEST_BEAM) * scale
        self._goals = (batch.sentences.offsets[1:] - 1) * batch.stride
        self._schedule = _schedule(batch, np.flatnonzero(cells.pop_limit))

    def _cube_scores(self, cubes: Cubes) -> Array:
        return best_scores(cubes, self._lists)

    def fill(self, scorings: Sequence[Scoring], all_edges: bool) -> Forest:
        """With `all_edges`, recombined candidates stay in the forest, for k-best lists."""
        forest = GrowingForest(self._cells, self._settings.cell_limit, scorings, all_edges)
        most = max(int(self._cells.pop_limit[cells].sum()) for cells in self._schedule)
        self._make_room(min(most, 2**20) + 1024)
        for cells in self._schedule:
            step = self._select(cells, forest.scores)
            forest.add(step, np.zeros(len(step.scores), np.int64))
        return forest.finished(self._goals)

    def _make_room(self, room: int) -> None:
        """All steps share these arrays: new memory is slow to touch."""
        self._candidates, self._scores = np.empty((room, 4), np.int32), np.empty(room)
        self._scratch = Scratch.new(self._reach, int(np.diff(self._cubes.offsets).max()), room)

    def _select(self, cells: Array, nodes: Array) -> Step:
        offsets = np.zeros(len(cells) + 1, np.int64)
        while True:
            step = Step(cells, offsets, self._candidates, self._scores)
            if select(self._cubes, self._lists, self._cells, nodes, self._scratch, step):
                used = slice(offsets[-1])
                return Step(cells, offsets, step.candidates[used], step.scores[used])
            self._make_room(2 * len(self._scores))


def _schedule(batch: Batch, cells: Array) -> list[Array]:
    """The cells of each step. A glue cell needs the cell of its own width, so it runs one later."""
    token, width = np.divmod(cells, batch.stride)
    place = token - batch.sentences.offsets[batch.sentences.owners()[token]]
    step = np.where(width > 0, width, place + 1)
    order = np.argsort(step, kind="stable")
    return np.split(cells[order], np.flatnonzero(np.diff(step[order])) + 1)
