"""Imported features that both the table's rules and the decoder's own rules add to."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from hpbgpu.core.arrays import Array
from hpbgpu.search.contract import COPY, Batch, Feature
from hpbgpu.text.vocabulary import UNKNOWN, Vocabulary


class UnknownCopies(Feature):
    """1 for a copied word that `vocabulary` lacks."""

    def __init__(self, name: str, vocabulary: Vocabulary) -> None:
        self.name, self._vocabulary = name, vocabulary

    def rule_values(self, batch: Batch) -> Array:
        values = np.zeros((len(batch.rules.kind), 1), np.float32)
        rules = np.flatnonzero(batch.rules.kind == COPY)
        words = self._vocabulary.lookup(batch.spellings[token] for token in batch.rules.row[rules])
        values[rules, 0] = words == UNKNOWN
        return values


class Sum(Feature):
    """The sum of features that each have one value and no scorer."""

    def __init__(self, name: str, terms: Sequence[Feature]) -> None:
        self.name, self._terms = name, terms

    def rule_values(self, batch: Batch) -> Array:
        values = np.zeros((len(batch.rules.kind), 1), np.float32)
        for term in self._terms:
            if (term_values := term.rule_values(batch)) is not None:
                values += term_values
        return values
