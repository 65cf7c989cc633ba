"""A word lattice: several readings of one line. A sentence is the simplest one."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hpbgpu.core.arrays import Array


@dataclass(frozen=True, eq=False)
class Lattice:
    """Arcs are sorted by their start, and lead to higher nodes.

    Every node lies on a path from node 0 to the last one. Its length is its longest path's.
    """

    words: Sequence[str]  # one an arc
    starts: Array  # (arcs,) int32
    ends: Array  # (arcs,) int32
    scores: Array  # (arcs, values) float32, natural logs; there may be no values
    positions: Array  # (arcs,) int32: the word's place in the line, for word links
    contiguous: bool = False  # a phrase may take only arcs whose positions follow one another

    @classmethod
    def of(cls, sentence: Source) -> Lattice:
        if isinstance(sentence, Lattice):
            return sentence
        places = np.arange(len(sentence), dtype=np.int32)
        return cls(sentence, places, places + 1, np.zeros((len(places), 0), np.float32), places)

    @property
    def nodes(self) -> int:
        return int(self.ends.max(initial=0)) + 1

    @cached_property
    def _longest(self) -> int:
        levels = [0] * self.nodes
        for start, end in zip(self.starts.tolist(), self.ends.tolist(), strict=True):
            levels[end] = max(levels[end], levels[start] + 1)
        return levels[-1]

    def __len__(self) -> int:
        return self._longest


Source = Sequence[str] | Lattice
