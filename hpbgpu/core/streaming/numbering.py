"""Numbering hashes in order of appearance, as they come in blocks. It takes 12 bytes each."""

from __future__ import annotations

import numpy as np

from hpbgpu.core.arrays import Array


class Numbering:
    def __init__(self) -> None:
        self.hashes, self._numbers = np.zeros(0, np.int64), np.zeros(0, np.int32)

    def find(self, hashes: Array) -> Array:
        """The number of each hash, or -1 for one that was never added."""
        if not len(self.hashes):
            return np.full(len(hashes), -1, np.int32)
        order, places = np.argsort(hashes), np.empty(len(hashes), np.int64)
        places[order] = np.searchsorted(self.hashes[:-1], hashes[order])  # in order, for speed
        return np.where(self.hashes[places] == hashes, self._numbers[places], -1)

    def add(self, distinct: Array) -> Array:
        numbers = self.find(distinct)
        new = np.flatnonzero(numbers < 0)
        numbers[new] = len(self.hashes) + np.arange(len(new))
        new = new[np.argsort(distinct[new])]
        places = np.searchsorted(self.hashes, distinct[new])
        self.hashes = np.insert(self.hashes, places, distinct[new])
        self._numbers = np.insert(self._numbers, places, numbers[new])
        return numbers
