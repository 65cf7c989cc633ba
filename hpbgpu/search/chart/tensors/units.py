"""Scores on the device are 64-bit integers.

A GPU adds in any order, Apple's has no float64, and a cell and a score then fit one sorting key.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from hpbgpu.core.arrays import Array

DEAD = -(2**60)  # stands for minus infinity; a few of them may be added
# A key is `place << SHORTFALL_BITS | shortfall`: a cell's place, and a distance below its best.
SHORTFALL_BITS = 42
FARTHEST, MOST_CELLS = 2**SHORTFALL_BITS - 1, 2 ** (63 - SHORTFALL_BITS) - 1
_UNITS_A_LOG, _LARGEST = 2**24, 2.0**50


class Units(NamedTuple):
    density: float  # units for a score of 1

    @classmethod
    def of(cls, scale: float) -> Units:
        """`scale` is the score of one natural log."""
        return cls(_UNITS_A_LOG / scale)

    def from_array(self, scores: Array) -> Array:
        units = np.rint(np.clip(scores * self.density, -_LARGEST, _LARGEST)).astype(np.int64)
        units[scores == -np.inf] = DEAD
        return units

    def from_tensor(self, scores: Tensor) -> Tensor:
        return (scores * self.density).clamp_(-_LARGEST, _LARGEST).round_().long()


def best_of(scores: Tensor, owner: Tensor, owners: int) -> Tensor:
    """Each owner's best score. With no live one, it lies far above the dead ones."""
    best = torch.full((owners,), DEAD // 2, device=scores.device)
    return best.scatter_reduce_(0, owner, scores, "amax")
