"""The stack decoder's two features of the input's shape."""

from __future__ import annotations

import numpy as np

from hpbgpu.core.arrays import Array
from hpbgpu.core.errors import HpbgpuError
from hpbgpu.search.stack.contract import StackBatch, StackFeature


class Distance(StackFeature):
    """Minus the words jumped over, so a weight of -ln α gives each jump α^|start - end - 1|."""

    jump_value = -1.0

    def __init__(self, name: str) -> None:
        self.name = name


class ArcScores(StackFeature):
    """The scores of the lattice's arcs. With one value, it takes their sum."""

    weighs_arcs = True

    def __init__(self, name: str, size: int) -> None:
        self.name, self.size = name, size

    def path_values(self, batch: StackBatch) -> Array:
        scores = batch.paths.scores
        if self.size == 1:
            return scores.sum(1, keepdims=True)
        if scores.shape[1] > self.size:
            raise HpbgpuError(
                f"A lattice has {scores.shape[1]} scores an arc, but {self.name} has {self.size} "
                f"weights. Give each arc {self.size}."
            )
        return np.pad(scores, [(0, 0), (0, self.size - scores.shape[1])])
