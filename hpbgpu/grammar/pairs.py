"""The rules of a table without gaps, as pairs of phrases."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from hpbgpu.core.arrays import Array, Ragged
from hpbgpu.core.hashing import MULTIPLIER, hash_rows
from hpbgpu.grammar.table import RuleTable


def phrases_of(table: RuleTable, rules: Array) -> tuple[Ragged, Ragged]:
    """The source and target words of these rules."""
    return (
        table.sources.sequences(table.source_nodes(rules)),
        table.runs.sequences(table.targets[rules, 0]),
    )


class PairIndex:
    """Numbers a table's distinct pairs by 64-bit hashes; with `sides=1`, its source phrases."""

    def __init__(self, table: RuleTable, sides: int = 2) -> None:
        phrases = phrases_of(table, np.arange(len(table.targets)))[:sides]
        self._keys, self.of_rule = np.unique(_keys(phrases), return_inverse=True)
        self.size = len(self._keys)

    def find(self, phrases: Sequence[Ragged]) -> Array:
        """The number of each pair, or -1."""
        keys = _keys(phrases)
        place = np.minimum(np.searchsorted(self._keys, keys), self.size - 1)
        return np.where(self._keys[place] == keys, place, -1)


def _keys(phrases: Sequence[Ragged]) -> Array:
    keys = hash_rows(*phrases[0])
    for side in phrases[1:]:
        keys = keys * MULTIPLIER + hash_rows(*side)
    return keys
