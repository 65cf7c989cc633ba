"""Filling the chart of a batch, one span width at a time."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from hpbgpu.core.arrays import Array
from hpbgpu.search.cells import Cells, Step
from hpbgpu.search.chart.cubes import NO_CELL, build_cubes
from hpbgpu.search.chart.rules import RuleLists
from hpbgpu.search.chart.select import BINS, Histogram, select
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
        self._cubes, slack = build_cubes(batch, matches, lists)
        self._reach = HISTOGRAM_REACH * scale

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
        self._room = 0

    def fill(self, scorings: Sequence[Scoring], all_edges: bool) -> Forest:
        """With `all_edges`, recombined candidates stay in the forest, for k-best lists."""
        forest = GrowingForest(self._cells, self._settings.cell_limit, scorings, all_edges)
        for cells in self._schedule:
            step = self._select(cells, forest.scores)
            forest.add(step, np.zeros(len(step.scores), np.int64))
        return forest.finished(self._goals)

    def _select(self, cells: Array, nodes: Array) -> Step:
        self._room = max(self._room, min(4 * int(self._cells.pop_limit[cells].sum()), 2**18) + 1024)
        while True:
            offsets = np.zeros(len(cells) + 1, np.int64)
            step = Step(cells, offsets, np.empty((self._room, 4), np.int32), np.empty(self._room))
            histogram = Histogram(
                self._reach, np.empty(BINS, np.int32), np.empty(self._room, np.uint8)
            )
            if select(self._cubes, self._lists, self._cells, nodes, histogram, step):
                return Step(
                    cells, offsets, step.candidates[: offsets[-1]], step.scores[: offsets[-1]]
                )
            self._room *= 2


def _schedule(batch: Batch, cells: Array) -> list[Array]:
    """The cells of each step. A glue cell needs the cell of its own width, so it runs one later."""
    token, width = np.divmod(cells, batch.stride)
    place = token - batch.sentences.offsets[batch.sentences.owners()[token]]
    step = np.where(width > 0, width, place + 1)
    order = np.argsort(step, kind="stable")
    return np.split(cells[order], np.flatnonzero(np.diff(step[order])) + 1)
