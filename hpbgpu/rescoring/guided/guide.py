"""What a batch's forests tell the neural search, as estimated from their samples.

An n-gram's posterior is the probability that the translation holds it (Stahlberg et al. 2017).
Here it is the expected count, and a text earns at most 1 of it with each use. So saying something
twice gains only if the forest does so too.

A jump's posterior is the probability that the translation goes from one source word straight to
another. That is how the reordering models reach a network that has no rules to orient.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from hpbgpu.core.arrays import Array, Ragged, offsets_of, ranges
from hpbgpu.core.hashing import MULTIPLIER, PILOT_MULTIPLIER, group
from hpbgpu.text.vocabulary import BEGIN

ORDER = 4
_RAREST = 0.02  # an n-gram with a lower posterior counts as absent


class Posteriors(NamedTuple):
    """One row an n-gram of pieces, by sentence. Each one's prefix has a row too."""

    offsets: Array  # (sentences + 1,)
    keys: Array
    prefixes: Array  # the prefix's row, or -1 for a unigram
    pieces: Array  # the last
    orders: Array  # from 0
    counts: Array  # expected

    @classmethod
    def of(cls, samples: Ragged, sentences: Array) -> Posteriors:
        """`samples` have both marks, and every sentence has some."""
        drawn, owner, rows = np.bincount(sentences), samples.owners(), []
        for order, (ends, keys, prefixes) in enumerate(_ngrams(samples, sentences)):
            ngram, first = group(keys)
            sentence = sentences[owner[ends[first]]]
            counts = np.bincount(ngram) / drawn[sentence]
            kept = counts >= _RAREST
            first, sentence, counts = first[kept], sentence[kept], counts[kept]
            last, orders = samples.values[ends[first]], np.full(len(first), order)
            rows.append((sentence, keys[first], prefixes[first], last, orders, counts))
        columns = list(map(np.concatenate, zip(*rows, strict=True)))
        by_sentence = np.argsort(columns[0], kind="stable")
        sentence, keys, prefixes, *rest = (column[by_sentence] for column in columns)
        return cls(offsets_of(np.bincount(sentence)), keys, _rows_of(keys, prefixes), *rest)

    def sums(self, texts: Ragged, sentences: Array) -> Array:
        """(texts, ORDER): the summed posteriors of each one's n-grams. Texts have both marks."""
        owner, counts = texts.owners(), np.append(self.counts * (self.pieces != BEGIN), 0)
        sums = []
        for ends, keys, _ in _ngrams(texts, sentences):
            use, first = group(keys + owner[ends])
            earned = np.minimum(np.bincount(use), counts[_rows_of(self.keys, keys[first])])
            sums.append(np.bincount(owner[ends[first]], earned, texts.rows))
        return np.column_stack(sums)


def _ngrams(texts: Ragged, sentences: Array) -> Iterator[tuple[Array, Array, Array]]:
    """For each order: where its n-grams end, and the hashes of them and of their prefixes.

    A hash covers the sentence too.
    """
    owner = texts.owners()
    ends, stops = np.arange(len(owner)), texts.offsets[owner + 1]
    prefixes = (sentences[owner].astype(np.int64) + 1) * PILOT_MULTIPLIER
    for _ in range(ORDER):
        keys = (prefixes + texts.values[ends]) * MULTIPLIER
        keys ^= keys >> 29
        yield ends, keys * PILOT_MULTIPLIER, prefixes
        fits = ends + 1 < stops
        ends, stops, prefixes = ends[fits] + 1, stops[fits], keys[fits] * PILOT_MULTIPLIER


def _rows_of(known: Array, wanted: Array) -> Array:
    """Each wanted key's place among the distinct known ones, or -1."""
    rows = group(np.concatenate([known, wanted]))[0][len(known) :]
    return np.where(rows < len(known), rows, -1)


def jump_posteriors(links: Ragged, sentences: Array, lengths: Array) -> Ragged:
    """For each sentence, a flattened square over its `lengths` tokens and both marks.

    `links` are the samples'. A translation stays at a token for free.
    """
    sizes, counts = lengths + 2, np.bincount(sentences)
    offsets = offsets_of(sizes**2)
    path = np.zeros(len(links.values) + 2 * links.rows, np.int64)  # each sample's, between marks
    owner = links.owners()
    path[np.arange(len(owner)) + 2 * owner + 1] = links.values[:, 0] + 1
    ends = links.offsets[1:] + 2 * np.arange(links.rows) + 1
    path[ends] = sizes[sentences] - 1
    sentence = np.repeat(sentences, links.lengths + 2)[1:]
    cells = offsets[sentence] + path[:-1] * sizes[sentence] + path[1:]
    jumps = path[1:] > 0  # not from one sample's end to the next one's start
    chances = np.bincount(cells[jumps], 1 / counts[sentence[jumps]], offsets[-1]).clip(max=1)
    place = ranges(np.zeros_like(sizes), sizes)
    chances[np.repeat(offsets[:-1], sizes) + place * np.repeat(sizes + 1, sizes)] = 1
    return Ragged(chances.astype(np.float32), offsets)
