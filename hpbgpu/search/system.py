"""Everything that a decoder needs of a model."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hpbgpu.core.arrays import Array
from hpbgpu.grammar.table import RuleTable
from hpbgpu.search.contract import Feature
from hpbgpu.search.keeping import Keeping
from hpbgpu.search.protocols import RuleSource
from hpbgpu.search.second_pass import SecondPass
from hpbgpu.text.lattice import Source
from hpbgpu.text.vocabulary import Vocabulary


@dataclass(frozen=True)
class System:
    source: Vocabulary
    target: Vocabulary
    table: RuleTable  # empty, if there is a `rule_source`
    features: Sequence[Feature]
    weights: Array  # float64, in the order of `features`
    copy_all: bool = False  # offer a copy of every word, not only of those with no rule
    # For the stack decoder. With `swappable`, (rules,) bool, phrases keep their order but that
    # two neighbours may swap, if the rule that comes second is one of these.
    swappable: Array | None = None
    rule_source: RuleSource | None = None  # gives each batch a table of its own
    second_pass: SecondPass | None = None
    keeping: Keeping | None = None  # the tokens that no rule may drop, add or put out of order

    def table_for(self, sources: Sequence[Source], max_span: int) -> RuleTable:
        return self.rule_source.table(sources, max_span) if self.rule_source else self.table

    def split(self, vector: Array) -> dict[Feature, Array]:
        """Cut weights or values, along the last axis, into each feature's share."""
        bounds = np.cumsum([feature.size for feature in self.features])[:-1]
        return dict(zip(self.features, np.split(vector, bounds, axis=-1), strict=True))
