"""Everything that a decoder needs of a model."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from hpbgpu.core.arrays import Array
from hpbgpu.grammar.table import RuleTable
from hpbgpu.search.contract import Feature
from hpbgpu.text.lattice import Lattice
from hpbgpu.text.vocabulary import Vocabulary


@dataclass(frozen=True)
class System:
    source: Vocabulary
    target: Vocabulary
    table: RuleTable
    features: Sequence[Feature]
    weights: Array  # float64, in the order of `features`
    copy_all: bool = False  # offer a copy of every word, not only of those with no rule
    # For the stack decoder. With `swappable`, (rules,) bool, phrases keep their order but that
    # two neighbours may swap, if the rule that comes second is one of these.
    swappable: Array | None = None
    # Gives a batch its own table, and the same features over that table.
    on_the_fly: Callable[[Sequence[Lattice]], System] | None = None

    def split(self, vector: Array) -> dict[Feature, Array]:
        """Cut weights or values, along the last axis, into each feature's share."""
        bounds = np.cumsum([feature.size for feature in self.features])[:-1]
        return dict(zip(self.features, np.split(vector, bounds, axis=-1), strict=True))
