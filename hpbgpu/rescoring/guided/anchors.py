"""Tying each translation that the network wrote to the nearest one that the decoder listed.

That one is its anchor, and lends it a derivation and the search's values. Some words are fixed:
protected spans, numbers, glossary terms and learnt phrases. A translation that differs from every
listed one in those has no anchor, and is dropped.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hpbgpu.core.arrays import Array, Ragged
from hpbgpu.core.hashing import group
from hpbgpu.core.jit import Number, inline, kernel
from hpbgpu.core.trie import pack
from hpbgpu.rescoring.guided.spelling import BatchWords
from hpbgpu.search.contract import RULE
from hpbgpu.search.translations import Translations

_BARRED = 2**20  # the cost of an edit that is not allowed
_MORE_REPEATS = 2  # word pairs that a translation may repeat, beyond what its anchor does


class _Texts(NamedTuple):
    words: Array
    offsets: Array
    fixed: Array  # bool, for each word
    bound: Array  # bool: nothing may come between it and the word before


def anchors(
    written: Ragged, sentences: Array, found: Translations, words: BatchWords
) -> tuple[Array, Array]:
    """Each one's row of `found`, or -1 if it has none; and the word edits between the two."""
    offered = _offered(found, words)
    listed = _Texts(
        *found.words, words.are_fixed(found.words.values) | offered, offered & np.roll(offered, 1)
    )
    is_fixed = words.are_fixed(written.values)
    own = _Texts(*written, is_fixed, np.zeros_like(is_fixed))
    lists = np.column_stack(
        [found.sentences.searchsorted(sentences, side) for side in ("left", "right")]
    )
    nearest, room = np.empty((written.rows, 2), np.int64), written.lengths.max(initial=0) + 1
    _nearest(own, listed, lists, np.empty(room, np.int64), nearest)
    rows, edits = nearest.T
    stutters = _repeats(written) > _repeats(found.words.take(rows)) + _MORE_REPEATS
    return np.where(stutters | (edits >= _BARRED), -1, rows), edits


def _offered(found: Translations, words: BatchWords) -> Array:
    """For each listed word, whether an offer of its derivation has that word."""
    assert found.trace is not None
    batch, tours = found.trace.batch, found.trace.tours
    if not batch.offers:
        return np.zeros(len(found.words.values), np.bool_)
    offer = batch.rules.offer[found.trace.edges[tours.values[:, 0], RULE]]
    places = np.arange(len(batch.offers.spellings))
    used = Ragged(places, batch.offers.words.offsets).take(offer[offer >= 0])
    distinct, place = np.unique(used.values, return_inverse=True)
    ids = np.array([words.id_of(batch.offers.spellings[at]) for at in distinct.tolist()], np.int64)
    in_offers = pack(tours.owners()[offer >= 0][used.owners()], ids[place])
    return np.isin(pack(found.words.owners(), found.words.values), in_offers)


def _repeats(texts: Ragged) -> Array:
    """How many of each text's word pairs came before in it."""
    owner = texts.owners()
    inside = np.flatnonzero(owner[1:] == owner[:-1])
    word = group(pack(owner, texts.values))[0]
    first = group(pack(word[inside], word[inside + 1]))[1]
    return (texts.lengths - 1).clip(0) - np.bincount(owner[inside[first]], minlength=texts.rows)


@inline
def _edits(
    own: _Texts, row: Number, listed: _Texts, other: Number, costs: Array, most: Number
) -> Number:
    """Levenshtein's distance, with `costs` as its table's row. It gives up at `most`."""
    start, length = own.offsets[row], own.offsets[row + 1] - own.offsets[row]
    costs[0], end = 0, listed.offsets[other + 1]
    for at in range(length):
        costs[at + 1] = costs[at] + (_BARRED if own.fixed[start + at] else 1)
    for place in range(listed.offsets[other], end):
        losing = _BARRED if listed.fixed[place] else 1
        between = _BARRED if place + 1 < end and listed.bound[place + 1] else 1
        diagonal, costs[0] = costs[0], costs[0] + losing
        least = costs[0]
        for at in range(length):
            adding = _BARRED if own.fixed[start + at] else 1
            if own.words[start + at] != listed.words[place]:
                diagonal += max(losing, adding)
            cost = min(diagonal, costs[at + 1] + losing, costs[at] + max(adding, between))
            diagonal, costs[at + 1], least = costs[at + 1], cost, min(least, cost)
        if least >= most:
            return most
    return costs[length]


@kernel
def _nearest(own: _Texts, listed: _Texts, lists: Array, costs: Array, nearest: Array) -> None:
    """Of equally near ones, the first is the decoder's best."""
    for row in range(len(lists)):
        nearest[row, 0], nearest[row, 1] = lists[row, 0], _BARRED
        for other in range(lists[row, 0], lists[row, 1]):
            edits = _edits(own, row, listed, other, costs, nearest[row, 1])
            if edits < nearest[row, 1]:
                nearest[row, 0], nearest[row, 1] = other, edits
