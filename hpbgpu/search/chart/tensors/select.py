"""The select step as tensors. It picks the candidates that `chart/select.py` does.

A candidate ranks no higher than it would with a better child. So a cell's best corners hold all
its best candidates, and so do the best of those with a first child. That makes three rounds, and
none keeps more than the pop limit. Children are sorted, so they are counted without being listed.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from hpbgpu.core.fusion import fused
from hpbgpu.core.transfer import rows
from hpbgpu.search.chart.select import BINS
from hpbgpu.search.chart.tensors.units import FARTHEST

_GROUP = 8  # bins. The search finds the last bin's group, and then the bin


class Limits(NamedTuple):
    """For the cells of a step. All shortfalls are in units, below the cell's best estimate."""

    pops: Tensor
    edges: Tensor  # (cells, BINS + 1): the least shortfall of each bin, and then the beam

    @classmethod
    def of(cls, pops: Tensor, widths: Tensor, beams: Tensor) -> Limits:
        edges = widths[:, None] * torch.arange(BINS, device=pops.device)
        return cls(pops, torch.cat([edges, beams[:, None]], 1))


def _sums(counts: Tensor, owner: Tensor, cells: int) -> Tensor:
    return counts.new_zeros((cells, *counts.shape[1:])).index_add_(0, owner, counts)


def _allot(limits: Limits, owner: Tensor, sure: Tensor, last: Tensor, totals: Tensor) -> Tensor:
    """Each item gets its `sure` candidates, and those of the `last` bin while its cell has room.

    `totals` is (cells, 2): the candidates before the last bin, and through it.
    """
    in_last = totals[:, 1] - totals[:, 0]
    room = limits.pops - totals[:, 1] + in_last.cumsum(0)  # counted from the step's first cell
    return sure + (rows(room, owner) - last.cumsum(0) + last).clamp_(min=0).minimum(last)


@fused
def best_corners(limits: Limits, owner: Tensor, shortfall: Tensor) -> Tensor:
    """1 for each corner that is among its cell's best, else 0."""
    width, beam = rows(limits.edges[:, 1], owner), rows(limits.edges[:, BINS], owner)
    bins = (shortfall // width).clamp_(max=BINS - 1).masked_fill_(shortfall >= beam, BINS)
    columns, cells = BINS + 2, len(limits.pops)
    counts = _sums(torch.ones_like(bins), owner * columns + bins + 1, cells * columns)
    before = counts.view(cells, columns).cumsum(1)  # the corners before each bin
    last = (before[:, 1:BINS] < limits.pops[:, None]).sum(1, keepdim=True)
    totals, last = before.gather(1, torch.cat([last, last + 1], 1)), rows(last[:, 0], owner)
    return _allot(limits, owner, bins < last, (bins == last).long(), totals)


@fused
def best_children(
    limits: Limits, owner: Tensor, shortfall: Tensor, keys: Tensor, first: Tensor
) -> Tensor:
    """How many children each item takes from a cell, whose best node is `first`.

    `keys` are the nodes' sorted keys.
    """
    least, cells = rows(keys, first)[:, None], len(limits.pops)

    def within(edges: Tensor) -> tuple[Tensor, Tensor]:
        """How many children keep each item, and each cell's items, under each of these edges."""
        wanted = (rows(edges, owner) - shortfall[:, None]).clamp_(0, FARTHEST).add_(least)
        counts = torch.searchsorted(keys, wanted).sub_(first[:, None])
        return counts, _sums(counts, owner, cells)

    pops, steps = limits.pops[:, None], torch.arange(_GROUP + 1, device=keys.device)
    group = (within(limits.edges[:, _GROUP:BINS:_GROUP])[1] < pops).sum(1, keepdim=True)
    counts, totals = within(limits.edges.gather(1, group * _GROUP + steps))
    around = (totals[:, 1:_GROUP] < pops).sum(1, keepdim=True) + steps[:2]
    sure, through = counts.gather(1, rows(around, owner)).unbind(1)
    return _allot(limits, owner, sure, through - sure, totals.gather(1, around))
