"""Walking the trie of source sides."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hpbgpu.core.arrays import Array
from hpbgpu.core.jit import Number, inline
from hpbgpu.grammar.table import RuleTable


class SourceSides(NamedTuple):
    symbol: Array
    first_child: Array
    first_rule: Array

    @classmethod
    def of(cls, table: RuleTable) -> SourceSides:
        return cls(table.sources.symbol, table.first_child, table.first_rule)


@inline
def child(sides: SourceSides, node: Number, symbol: Number) -> Number:
    """The node after `symbol`, or 0."""
    low, count = sides.first_child[node], sides.first_child[node + 1] - sides.first_child[node]
    if count == 0:
        return 0
    while count > 1:
        half = count >> 1
        low += half if sides.symbol[np.uint64(low + half)] <= symbol else 0
        count -= half
    return low if sides.symbol[np.uint64(low)] == symbol else 0
