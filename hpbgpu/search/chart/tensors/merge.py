"""The merge step as tensors: `search/merge.py`, with two sorts in place of a hash table."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from hpbgpu.core.fusion import fused
from hpbgpu.core.hashing import MULTIPLIER
from hpbgpu.core.transfer import rows
from hpbgpu.search.chart.tensors.units import FARTHEST, SHORTFALL_BITS, best_of
from hpbgpu.search.merge import BEAM_MARGIN


class Ranked(NamedTuple):
    """A step's candidates by cell, and then best first."""

    order: Tensor  # their places in the step
    keys: Tensor  # with the cell's place in the step
    kept: Tensor  # 1 for those that become nodes, else 0
    winners: Tensor  # the place here of the best candidate with the same state
    tops: Tensor  # (cells,)
    sizes: Tensor  # (cells,): their nodes


@fused
def rank(scores: Tensor, hashes: Tensor, owner: Tensor, beams: Tensor, limit: int) -> Ranked:
    """`owner` is each candidate's cell among those of `beams`, and ascends."""
    tops = best_of(scores, owner, len(beams))
    shortfall = (rows(tops, owner) - scores).clamp_(max=FARTHEST)
    keys, order = (shortfall + (owner << SHORTFALL_BITS)).sort(stable=True)
    states, by_state = (rows(hashes, order) + owner * MULTIPLIER).sort(stable=True)
    firsts = rows(by_state, torch.searchsorted(states, states))
    winners = torch.empty_like(firsts).index_copy_(0, by_state, firsts)

    within = keys & FARTHEST < rows(beams + beams // BEAM_MARGIN, owner)
    good = ((winners == torch.arange(len(order), device=order.device)) & within).long()
    sizes = torch.zeros_like(tops).index_add_(0, owner, good)
    kept = good * (good.cumsum(0) - rows(sizes.cumsum(0) - sizes, owner) <= limit)
    return Ranked(order, keys, kept, winners, tops, sizes.clamp(max=limit))
