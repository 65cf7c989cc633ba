"""What a decoder returns for a batch."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from hpbgpu.core.arrays import Array, Ragged
from hpbgpu.grammar.table import RuleTable
from hpbgpu.search.contract import Batch, Feature
from hpbgpu.text.vocabulary import Vocabulary


@dataclass
class Trace:
    """The derivations behind some translations."""

    batch: Batch
    edges: Array  # (edges, 4): those that any of them uses
    values: dict[Feature, Array]  # (edges, size)
    tours: Ragged  # as from `forest.tours`, with rows of `edges`
    table: RuleTable  # the one that the batch's rules are in


@dataclass
class Translations:
    """One row a translation, by sentence and then best first."""

    sentences: Array  # which sentence of the batch
    words: Ragged  # target word ids; ids past the vocabulary index `copies`
    copies: list[str]
    totals: Array
    values: Array | None = None  # (translations, features)
    trace: Trace | None = None
    unlisted: Array | float = 0.0  # the share of each total that is no feature's

    def tokens(self, vocabulary: Vocabulary) -> list[list[str]]:
        distinct, inverse = np.unique(self.words.values, return_inverse=True)
        known, size = vocabulary.words, len(vocabulary)
        spellings = [
            known[word] if word < size else self.copies[word - size] for word in distinct.tolist()
        ]
        flat = np.array(spellings, object)[inverse].tolist()
        return [flat[start:end] for start, end in pairwise(self.words.offsets.tolist())]
