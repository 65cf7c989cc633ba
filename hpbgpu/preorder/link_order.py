"""The order that word links give a source sentence, and how near another order comes to it.

An *order* lists, for each sentence, its words' positions in their new sequence.
"""

from __future__ import annotations

import numpy as np

from hpbgpu.align.links import Bitext, sorted_links
from hpbgpu.core.arrays import Array, Ragged, ranges
from hpbgpu.core.jit import kernel

UNLINKED = -1.0


def places_in(offsets: Array) -> Array:
    """Each token's position in its sentence."""
    return ranges(np.zeros(len(offsets) - 1, np.int64), np.diff(offsets)).astype(np.int32)


def reordered(text: Ragged, order: Ragged) -> Ragged:
    return Ragged(text.values[order.values + text.offsets[order.owners()]], text.offsets)


def inverse(order: Ragged) -> Ragged:
    """Each word's new position. Given those, it returns the order."""
    places = np.empty(len(order.values), np.int32)
    places[order.values + order.offsets[order.owners()]] = places_in(order.offsets)
    return Ragged(places, order.offsets)


def reordered_bitext(bitext: Bitext, order: Ragged) -> Bitext:
    sources = inverse(order).values[bitext.link_tokens()[0]]
    links = np.column_stack([sources, bitext.links.values[:, 1]])
    moved = sorted_links(bitext.links.owners(), links, order.rows)
    return Bitext(reordered(bitext.source, order), bitext.target, moved)


def link_ranks(bitext: Bitext) -> Ragged:
    """For each source word, the mean position of the target words that it links to."""
    tokens, size = bitext.link_tokens()[0], len(bitext.source.values)
    counts = np.bincount(tokens, minlength=size)
    sums = np.bincount(tokens, bitext.links.values[:, 1], size)
    return Ragged(np.where(counts, sums / counts.clip(1), UNLINKED), bitext.source.offsets)


def kendall_tau(ranks: Ragged) -> float | None:
    """The mean over sentences, from -1 to 1, counting the pairs of words whose ranks differ."""
    spans = np.column_stack([ranks.offsets[:-1], ranks.offsets[1:]])
    rising, falling = word_pairs(ranks.values, spans, spans).T
    if not (counted := rising + falling > 0).any():
        return None
    return float(np.mean((rising - falling)[counted] / (rising + falling)[counted]))


def fuzzy_score(ranks: Ragged) -> float | None:
    """The fuzzy reordering score (Talbot et al. 2011), from 0 to 1, as a mean over sentences: the
    share of neighbouring linked words of which the second has the same rank or the next one."""
    linked = ranks.values != UNLINKED
    sentences = ranks.owners()[linked]
    keys = np.column_stack([sentences, ranks.values[linked]])
    steps = np.diff(np.unique(keys, axis=0, return_inverse=True)[1].ravel())
    within = sentences[1:] == sentences[:-1]
    if not within.any():
        return None
    pairs = np.bincount(sentences[1:][within])
    in_order = np.bincount(sentences[1:][within], np.isin(steps[within], (0, 1)))
    return float(np.mean(in_order[pairs > 0] / pairs[pairs > 0]))


def word_pairs(ranks: Array, firsts: Array, seconds: Array) -> Array:
    """(spans, 2): how often the rank rises, and falls, from a word of one span of tokens to a
    later word of the other."""
    counts = np.zeros((len(firsts), 2), np.int64)
    _count(ranks, firsts, seconds, counts)
    return counts


@kernel
def _count(ranks: Array, firsts: Array, seconds: Array, counts: Array) -> None:
    for row in range(len(counts)):
        for first in range(firsts[row, 0], firsts[row, 1]):
            for second in range(max(first + 1, seconds[row, 0]), seconds[row, 1]):
                if ranks[first] != UNLINKED and ranks[second] != UNLINKED:
                    counts[row, 0] += ranks[first] < ranks[second]
                    counts[row, 1] += ranks[first] > ranks[second]
