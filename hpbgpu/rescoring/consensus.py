"""Minimum Bayes risk: how well a translation agrees with the likely ones of its list.

This is BLEU or chrF++ against the list's expected n-gram counts (DeNero, Chiang and Knight, 2009).
It takes time in proportion to the list's length, where comparing all pairs takes its square.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from hpbgpu.core.arrays import Array, Ragged
from hpbgpu.core.hashing import group
from hpbgpu.core.trie import pack
from hpbgpu.search.translations import Translations
from hpbgpu.text.lattice import Source
from hpbgpu.tune import chrf
from hpbgpu.tune.spelling import Spelled, Speller

if TYPE_CHECKING:
    from hpbgpu.core.transfer import Transfer

_ORDER = 4


@dataclass
class Consensus:
    """The rescorer. `weights` are for the values before it, and give each list's posterior."""

    weights: Array
    spell: Speller | None = None  # with one, the metric is chrF++
    uses_tensors: bool = False

    def values(
        self,
        sources: Sequence[Source],
        found: Translations,
        earlier: Array,
        transfer: Transfer | None,
    ) -> Array:
        scores = np.einsum("tf,f->t", earlier, self.weights) + found.unlisted
        chances = posteriors(found.sentences, scores)
        if self.spell is None:
            return consensus(found.words, found.sentences, chances)
        spelled = self.spell(found.words, found.copies)
        return chrf_consensus(spelled, found.words.lengths, found.sentences, chances)


def posteriors(sentences: Array, scores: Array) -> Array:
    """The softmax of each sentence's scores."""
    best = np.full(sentences.max() + 1, -np.inf)
    np.maximum.at(best, sentences, scores)
    shares = np.exp(scores - best[sentences])
    return shares / np.bincount(sentences, shares)[sentences]


def consensus(translations: Ragged, sentences: Array, chances: Array) -> Array:
    """Each one's BLEU, from 0 to 1, times the expected length: so longer sentences weigh more, as
    in their other features. Counts of two words or more are smoothed by adding 1."""
    lengths, owner = translations.lengths, translations.owners()
    starts, ngram = np.arange(len(owner)), sentences[owner]  # n-grams are a sentence's own
    precision = np.ones(len(lengths))
    for more in range(_ORDER):
        fits = starts + more < translations.offsets[owner + 1]
        starts, owner = starts[fits], owner[fits]
        ngram = group(pack(ngram[fits], translations.values[starts + more]))[0]
        use, first = group(pack(owner, ngram))
        clipped = np.minimum(np.bincount(use), np.bincount(ngram, chances[owner])[ngram[first]])
        matches, added = np.bincount(owner[first], clipped, len(lengths)), int(more > 0)
        precision *= (matches + added) / np.maximum((lengths - more).clip(0) + added, 1)
    expected = np.bincount(sentences, chances * lengths)[sentences]
    brevity = np.exp(np.minimum(1 - expected / np.maximum(lengths, 1), 0))
    return expected * brevity * precision ** (1 / _ORDER)


def chrf_consensus(texts: Spelled, tokens: Array, sentences: Array, chances: Array) -> Array:
    """Each one's chrF++, from 0 to 1, times the expected number of `tokens`."""
    scores = chrf.chrf_of_rows(chrf.statistics(texts, sentences, chances, texts, sentences))
    return np.bincount(sentences, chances * tokens)[sentences] * scores / 100
