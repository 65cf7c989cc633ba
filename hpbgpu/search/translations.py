"""What a decoder returns for a batch."""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from hpbgpu.core.arrays import Array, Ragged
from hpbgpu.search.contract import Batch, Feature
from hpbgpu.text.vocabulary import Vocabulary


@dataclass
class Trace:
    """The derivations behind some translations."""

    batch: Batch
    edges: Array  # (edges, 4): those that any of them uses
    values: dict[Feature, Array]  # (edges, size)
    tours: Ragged  # as from `forest.tours`, with rows of `edges`


class Rewriting(NamedTuple):
    """For lists in which the neural search wrote some translations. Such a one has the derivation
    and the search's values of the nearest that the decoder listed."""

    derived: Ragged  # the words of each translation's derivation
    attended: (
        Ragged  # for each of its own words, the source token that the network looked at, or -1
    )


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
    rewriting: Rewriting | None = None

    def take(self, rows: Array) -> Translations:
        return Translations(
            self.sentences[rows],
            self.words.take(rows),
            self.copies,
            self.totals[rows],
            None if self.values is None else self.values[rows],
            self.trace and replace(self.trace, tours=self.trace.tours.take(rows)),
            np.broadcast_to(self.unlisted, self.totals.shape)[rows],
            self.rewriting and Rewriting(*(side.take(rows) for side in self.rewriting)),
        )

    def as_derived(self) -> Translations:
        """With the words that the derivations write."""
        return (
            replace(self, words=self.rewriting.derived, rewriting=None) if self.rewriting else self
        )

    def tokens(self, vocabulary: Vocabulary) -> list[list[str]]:
        distinct, inverse = np.unique(self.words.values, return_inverse=True)
        known, size = vocabulary.words, len(vocabulary)
        spellings = [
            known[word] if word < size else self.copies[word - size] for word in distinct.tolist()
        ]
        flat = np.array(spellings, object)[inverse].tolist()
        return [flat[start:end] for start, end in pairwise(self.words.offsets.tolist())]
