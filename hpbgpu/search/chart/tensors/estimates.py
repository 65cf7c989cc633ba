"""Each rule of each cube, with its score and the guides' forecasts: `rules.py` as tensors."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from hpbgpu.core.arrays import Array, offsets_of
from hpbgpu.core.fusion import fused
from hpbgpu.core.transfer import Transfer, rows, spread
from hpbgpu.search.chart.cubes import Cubes
from hpbgpu.search.chart.rules import RuleLists
from hpbgpu.search.chart.tensors.units import DEAD, Units

_ROWS_AT_ONCE = 2**19  # rules and terms, times `Transfer.scale`; it bounds the memory


class Corners(NamedTuple):
    """The rules of some cells' cubes, in order. Each is a corner: it has yet to take children."""

    cube: Tensor  # its cube, among these
    owner: Tensor  # its cell, among these
    rule: Tensor
    gaps: Tensor  # (corners, 2): their cells, in source order
    scores: Tensor  # the rule's score and forecast


class _Spans(NamedTuple):
    """A `SpanGuide` in units."""

    own: Tensor
    spans: Tensor
    bounds: Tensor
    terms: Tensor


class Estimator:
    def __init__(self, cubes: Cubes, lists: RuleLists, units: Units, transfer: Transfer) -> None:
        self.units, self.transfer, self._stride = units, transfer, lists.spans.stride
        upload = transfer.upload
        self._cubes, self._cube_offsets = upload(cubes.rows).long(), upload(cubes.offsets)
        self._rule_offsets = upload(lists.offsets)
        self.rule_scores = upload(units.from_array(lists.scores))
        self._guide = self._spans = self._bans = None
        if len(lists.classes):
            self._guide = units.from_tensor(upload(lists.guide)), upload(lists.classes)
        if len(lists.holds):
            self._bans = upload(lists.bans), upload(lists.holds)
        sizes = [np.diff(lists.offsets)]
        if self._stride:
            _, own, spans, bounds, terms = lists.spans
            tables = units.from_tensor(upload(own)), units.from_tensor(upload(spans))
            self._spans = _Spans(*tables, upload(bounds).long(), upload(terms).long())
            sizes.append(np.diff(offsets_of(bounds[:, 1] - bounds[:, 0])[lists.offsets]))
        # Each cell's cubes, rules and terms: the host knows them, so it need not ask the device.
        self._sizes, sides = np.zeros((3, len(cubes.offsets) - 1), np.int64), cubes.rows[:, 0]
        self._sizes[0] = np.diff(cubes.offsets)
        for row, by_side in enumerate(sizes, 1):
            self._sizes[row] = np.diff(offsets_of(by_side.take(sides))[cubes.offsets])

    def split(self, cells: Array) -> Iterator[Array]:
        """The cells in groups whose corners fit in memory."""
        before = offsets_of(self._sizes[1:, cells].sum(0))[:-1]
        group = before // (_ROWS_AT_ONCE * self.transfer.scale)
        yield from np.split(cells, np.flatnonzero(np.diff(group)) + 1)

    def cube_scores(self) -> Array:
        """The twin of `cubes.best_scores`."""
        found = []
        for cells in self.split(np.flatnonzero(self._sizes[0])):
            corners = self.corners(cells, self.transfer.upload(cells))
            scores = torch.where(corners.scores > DEAD // 2, corners.scores.float(), -torch.inf)
            best = scores.new_full((int(self._sizes[0, cells].sum()),), -torch.inf)
            found.append(best.scatter_reduce_(0, corners.cube, scores, "amax"))
        return self.transfer.download(torch.cat(found) / self.units.density)

    def corners(self, cells: Array, uploaded: Tensor) -> Corners:
        cubes, rules, terms = self._sizes[:, cells].sum(1).tolist()
        owner, cube = _rows_of(self._cube_offsets, uploaded, cubes)
        described = rows(self._cubes, cube)
        cube, rule = _rows_of(self._rule_offsets, described[:, 0], rules)
        gaps, scores = rows(described[:, 1:], cube), rows(self.rule_scores, rule)
        if self._guide:
            scores = scores + _forecasts(*self._guide, rule, gaps)
        if self._spans:
            ends = torch.cat([rows(uploaded, owner)[:, None], described[:, 1:]], 1)
            scores = scores + _span_forecasts(self._spans, self._stride, ends, cube, rule, terms)
        if self._bans:
            bans, holds = rows(self._bans[0], rule).int(), rows(self._bans[1], gaps).int()
            scores = scores.masked_fill((bans >> holds[:, 0] + 2 * holds[:, 1] & 1).bool(), DEAD)
        return Corners(cube, rows(owner, cube), rule, gaps, scores)


def _rows_of(offsets: Tensor, lists: Tensor, total: int) -> tuple[Tensor, Tensor]:
    starts = rows(offsets, lists)
    return spread(starts, rows(offsets[1:], lists) - starts, total)


@fused
def _forecasts(guide: Tensor, classes: Tensor, rule: Tensor, gaps: Tensor) -> Tensor:
    both = rows(guide.flatten(), gaps * guide.shape[1] + rows(classes, rule))
    return both[:, 0] + both[:, 1]


def _span_forecasts(
    guide: _Spans, stride: int, cells: Tensor, cube: Tensor, rule: Tensor, terms: int
) -> Tensor:
    """`cells` is (cubes, 3): each cube's own, and those of its gaps."""
    anchors = cells // stride
    anchors[:, 1:] += cells[:, 1:] % stride
    first, end = rows(guide.bounds, rule).unbind(1)
    corner, term = spread(first, end - first, terms)
    added = _term_values(guide, stride, anchors.flatten(), 3 * rows(cube, corner), term)
    return rows(rows(guide.own, cells[:, 0]), cube).index_add_(0, corner, added)


@fused
def _term_values(guide: _Spans, stride: int, anchors: Tensor, base: Tensor, term: Tensor) -> Tensor:
    start, end, shift, factor = rows(guide.terms, term).unbind(1)
    cell = rows(anchors, base + start) * (stride - 1) + rows(anchors, base + end) + shift
    return rows(guide.spans, cell) * factor
