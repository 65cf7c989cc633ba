"""Filling the chart on a device. The host waits four times a step, each time for a few counts."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from hpbgpu.core.arrays import Array
from hpbgpu.core.transfer import Transfer, rows, spread, with_room
from hpbgpu.search.chart.cubes import NO_CELL, Cubes
from hpbgpu.search.chart.fill import Chart
from hpbgpu.search.chart.rules import RuleLists
from hpbgpu.search.chart.select import BINS
from hpbgpu.search.chart.tensors.estimates import Estimator
from hpbgpu.search.chart.tensors.merge import rank
from hpbgpu.search.chart.tensors.select import Limits, best_children, best_corners
from hpbgpu.search.chart.tensors.units import (
    DEAD,
    FARTHEST,
    MOST_CELLS,
    SHORTFALL_BITS,
    Units,
    best_of,
)
from hpbgpu.search.contract import Batch
from hpbgpu.search.forest import Forest
from hpbgpu.search.growth import require_finite
from hpbgpu.search.tensor_scoring import TensorScoring
from hpbgpu.settings.search import SearchSettings

# The columns of an item, which is a candidate in the making. Children are in source order, and
# are cells until they are chosen.
_OWNER, _RULE, _SHORTFALL, _CHILDREN = range(4)


class TensorChart(Chart):
    def __init__(
        self,
        batch: Batch,
        matches: Array,
        lists: RuleLists,
        settings: SearchSettings,
        scale: float,
        transfer: Transfer,
    ) -> None:
        require_finite(np.isfinite(scale) and np.isfinite(lists.scores.max()))
        self._transfer, self._units = transfer, Units.of(scale)
        super().__init__(batch, matches, lists, settings, scale)

    def _cube_scores(self, cubes: Cubes) -> Array:
        self._estimator = Estimator(cubes, self._lists, self._units, self._transfer)
        return self._estimator.cube_scores() if self._lists.guided else super()._cube_scores(cubes)

    def fill_on_device(self, scoring: TensorScoring, all_edges: bool) -> Forest:
        cells, device = np.concatenate(self._schedule), self._transfer.device
        if len(cells) > MOST_CELLS:
            raise MemoryError
        beams = np.minimum(self._units.from_array(self._cells.beam[cells]), FARTHEST // 2)
        widths = self._units.from_array(np.minimum(self._cells.beam[cells], self._reach) / BINS)
        plan = self._transfer.upload(np.stack([cells, self._cells.pop_limit[cells], widths, beams]))
        self._swapped = self._transfer.upload(self._lists.swapped)
        self._top = torch.full((len(self._cells.top),), DEAD, device=device)
        self._top[NO_CELL : NO_CELL + 1].zero_()
        self._first = torch.zeros_like(self._top)
        # By node. Keys ascend, since cells get their places as they are filled.
        self._edges = torch.zeros((1, 4), dtype=torch.int32, device=device)
        self._node_scores, self._keys = (torch.zeros_like(self._top[:1]) for _ in range(2))
        self._nodes, self._filled = 1, 0
        self._others: list[tuple[Tensor, Tensor, Tensor]] = []
        for some in (part for step in self._schedule for part in self._estimator.split(step)):
            self._step(some, plan[:, self._filled : self._filled + len(some)], scoring, all_edges)
            self._filled += len(some)
        return self._finished()

    def _step(self, cells: Array, plan: Tensor, scoring: TensorScoring, all_edges: bool) -> None:
        uploaded, pops, widths, beams = plan
        limits, corners = Limits.of(pops, widths, beams), self._estimator.corners(cells, uploaded)
        tops = rows(self._top, corners.gaps)
        estimates = corners.scores + tops[:, 0] + tops[:, 1]
        shortfall = rows(best_of(estimates, corners.owner, len(cells)), corners.owner) - estimates
        counts = best_corners(limits, corners.owner, shortfall)
        [total] = self._counts(counts.sum()[None])
        if not total:
            return
        chosen = torch.repeat_interleave(counts, output_size=total)
        columns = corners.owner, corners.rule, shortfall, *corners.gaps.unbind(1)
        items = torch.stack([rows(column, chosen) for column in columns], 1)

        items, _ = self._with_children(items, _CHILDREN, limits, None)
        items, needs = self._with_children(items, _CHILDREN + 1, limits, scoring)
        owner, rule, children = items[:, _OWNER].contiguous(), items[:, _RULE], items[:, _CHILDREN:]
        scores = rows(self._estimator.rule_scores, rule) + rows(self._node_scores, children).sum(1)
        children = torch.where(rows(self._swapped, rule)[:, None], children.flip(1), children)
        candidates = torch.cat([rule[:, None], children, rows(uploaded, owner)[:, None]], 1).int()

        added, hashes = scoring.score_tensors(candidates, needs)
        scores += self._units.from_tensor(added)
        ranked = rank(scores, hashes, owner, beams, self._settings.cell_limit)
        others = rows(ranked.kept, ranked.winners) - ranked.kept
        counted = ranked.sizes.sum(), others.sum(), added.isfinite().all().long()
        nodes, ways, finite = self._counts(torch.stack(counted))
        require_finite(finite)

        first, places = self._nodes, torch.repeat_interleave(ranked.kept, output_size=nodes)
        chosen, self._nodes = rows(ranked.order, places), first + nodes
        keys = rows(ranked.keys, places) + (1 + self._filled << SHORTFALL_BITS)
        self._keys = _extended(self._keys, first, keys)
        self._edges = _extended(self._edges, first, rows(candidates, chosen))
        self._node_scores = _extended(self._node_scores, first, rows(scores, chosen))
        self._top.index_copy_(0, uploaded, ranked.tops.masked_fill(ranked.sizes == 0, DEAD))
        self._first.index_copy_(0, uploaded, ranked.sizes.cumsum(0) - ranked.sizes + first)
        scoring.keep_tensor(chosen)
        if all_edges and ways:
            places = torch.repeat_interleave(others, output_size=ways)
            heads = rows(ranked.kept.cumsum(0), rows(ranked.winners, places)) + (first - 1)
            chosen = rows(ranked.order, places)
            self._others.append((rows(candidates, chosen), rows(scores, chosen), heads.int()))

    def _with_children(
        self, items: Tensor, column: int, limits: Limits, scoring: TensorScoring | None
    ) -> tuple[Tensor, list[int]]:
        """The best items with a node for their cell in `column`; and what `scoring` needs."""
        owner, keys = items[:, _OWNER].contiguous(), self._keys[: self._nodes]
        first = rows(self._first, items[:, column])
        counts = best_children(limits, owner, items[:, _SHORTFALL].contiguous(), keys, first)
        needs = [scoring.needs(items[:, _RULE], counts)] if scoring else []
        total, *needed = self._counts(torch.cat([counts.sum()[None], *needs]))
        item, node = spread(first, counts, total)
        items = rows(items, item)
        items[:, column] = node
        items[:, _SHORTFALL] += rows(keys, node) & FARTHEST
        return items, needed

    def _counts(self, counts: Tensor) -> list[int]:
        found: list[int] = self._transfer.download(counts).tolist()
        return found

    def _finished(self) -> Forest:
        best = self._edges[: self._nodes], self._node_scores[: self._nodes], self._edges[:0, 0]
        parts = (torch.cat(part) for part in zip(best, *self._others, strict=True))
        goals = rows(self._first, self._transfer.upload(self._goals)).int()
        edges, scores, heads, nodes = map(self._transfer.download, (*parts, goals))
        return Forest(edges, scores / self._units.density, heads, nodes)


def _extended(table: Tensor, used: int, more: Tensor) -> Tensor:
    table = with_room(table, used, used + len(more))
    table[used : used + len(more)] = more
    return table
