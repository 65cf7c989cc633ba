"""Word classes from the company that words keep."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hpbgpu.core.arrays import Array, Ragged
from hpbgpu.core.jit import Number, inline, kernel
from hpbgpu.core.streaming.workspace import IN_MEMORY, occurrences
from hpbgpu.core.trie import pack
from hpbgpu.text.vocabulary import RESERVED

# These two keep memory from growing with the text: the words that get a network's row of their own,
# and the tokens that the exchange algorithm reads.
MOST_ROWS, MOST_TOKENS = 50_000, 2**24
_NEIGHBOURS = 150  # the commonest words, which describe all others
_FEATURES = 2 * (_NEIGHBOURS + 1)
_TOKENS_AT_ONCE = 2**20
_ITERATIONS = 8
_SWEEPS, _TABULATED = 6, 2**16


def word_classes(text: Array, words: int, classes: int) -> Array:
    """A class for each word id, below `RESERVED + classes`, by k-means over its neighbours' counts.

    Reserved ids are their own.
    """
    counts = occurrences(text, IN_MEMORY, words)
    by_count = np.argsort(-counts, kind="stable")
    points = _profiles(text, np.minimum(np.argsort(by_count), _NEIGHBOURS))

    # Seeds come from all frequencies, and frequent words pull only a little harder.
    ranks = np.geomspace(1, np.count_nonzero(counts), classes).astype(np.int64) + np.arange(classes)
    seeds = points.take(by_count[ranks % words])
    centres, weights = (
        np.zeros((_FEATURES, classes), np.float32),
        np.log1p(counts, dtype=np.float32),
    )
    centres[seeds.values["feature"], seeds.owners()] = seeds.values["value"]
    nearest = np.empty(words, np.int64)
    for _ in range(_ITERATIONS):
        sums = np.zeros_like(centres)
        _assign(points, weights, centres, np.empty(classes, np.float32), nearest, sums)
        centres = sums / np.maximum(np.linalg.norm(sums, axis=0), np.float32(1e-9))
    return np.concatenate([np.arange(RESERVED), RESERVED + nearest[RESERVED:]])


def _distinct(
    text: Array, keys_of: Callable[[Array, Array], Array], every: int = 1
) -> tuple[Array, Array, Array]:
    """The two halves of the keys that the text's bigrams give, in order, and each key's count.

    It reads one block in `every`.
    """
    keys, counts = np.zeros((2, 0), np.int64)
    for start in range(0, len(text) - 1, every * _TOKENS_AT_ONCE):
        block = text[start : start + _TOKENS_AT_ONCE + 1]
        new, seen = np.unique(keys_of(block[:-1], block[1:]), return_counts=True)
        places = np.searchsorted(keys, new)
        known = np.append(keys, -1)[places] == new
        counts[places[known]] += seen[known]
        keys, counts = (
            np.insert(old, places[~known], more[~known])
            for old, more in ((keys, new), (counts, seen))
        )
    return keys >> 32, keys & 0xFFFFFFFF, counts


def _profiles(text: Array, column: Array) -> Ragged:
    """For each word, a sparse unit vector: the roots of its counts beside each column's words."""

    def keys_of(first: Array, second: Array) -> Array:
        followers = pack(first, _NEIGHBOURS + 1 + column[second])
        return np.concatenate([pack(second, column[first]), followers])

    word, feature, counts = _distinct(text, keys_of)
    entries = np.empty(len(word), [("feature", np.int32), ("value", np.float32)])
    entries["feature"], entries["value"] = (
        feature,
        np.sqrt(counts / np.bincount(word, counts)[word]),
    )
    return Ragged.from_lengths(entries, np.bincount(word, minlength=len(column)))


@kernel
def _assign(
    points: Ragged, weights: Array, centres: Array, likeness: Array, nearest: Array, sums: Array
) -> None:
    """Find each point's nearest centre, and add the point to that one's column of `sums`."""
    for word in range(len(nearest)):
        entries, best = points.values[points.offsets[word] : points.offsets[word + 1]], 0
        likeness[:] = 0
        for entry in entries:
            row, value = centres[entry["feature"]], entry["value"]
            for centre in range(len(likeness)):
                likeness[centre] += value * row[centre]
        for centre in range(len(likeness)):
            best = centre if likeness[centre] > likeness[best] else best
        nearest[word] = best
        for entry in entries:
            sums[entry["feature"], best] += weights[word] * entry["value"]


def exchanged(text: Array, classes: Array) -> Array:
    """Better classes for a language model, by Kneser and Ney's (1993) exchange algorithm.

    Each word in turn moves to the class that makes the text likeliest under a class bigram model.
    A long text is sampled, and the words that the sample lacks keep their classes.
    """
    first, second, counts = _distinct(text, pack, 1 + len(text) // MOST_TOKENS)
    size, classes = int(classes.max()) + 1, classes.copy()
    table = np.zeros((size, size), np.int64)
    np.add.at(table, (classes[first], classes[second]), counts)
    followers, leaders = (
        _neighbours(word, other, counts, len(classes))
        for word, other in ((first, second), (second, first))
    )
    tokens = np.bincount(first, counts, len(classes)).astype(np.int64)
    order = np.argsort(-tokens, kind="stable")
    order = order[(order >= RESERVED) & (tokens[order] > 0)]
    state = _Exchange(classes, table, table.sum(1), np.zeros((2, size), np.int64), np.empty(size))
    for _ in range(_SWEEPS):
        _sweep(state, order, followers, leaders, _x_log_x(np.arange(_TABULATED)))
    return classes


def _neighbours(word: Array, other: Array, counts: Array, words: int) -> Ragged:
    """For each word, rows of (neighbour, count)."""
    rows = np.stack([other, counts], 1, dtype=np.int32)[np.argsort(word, kind="stable")]
    return Ragged.from_lengths(rows, np.bincount(word, minlength=words))


def _x_log_x(counts: Array) -> Array:
    return counts * np.log(np.maximum(counts, 1))


class _Exchange(NamedTuple):
    classes: Array  # (words,)
    pairs: Array  # (classes, classes): bigram counts
    sizes: Array  # (classes,): tokens
    around: Array  # (2, classes): how often each class follows the word in hand, and leads it
    gains: Array  # (classes,): in natural logs, if that word joins each


@inline
def _rise(known: Array, count: Number, more: Number) -> Number:
    """How much `more` adds to count × ln count."""
    if count + more < len(known):
        return known[np.uint64(count + more)] - known[np.uint64(count)]
    return (count + more) * np.log(count + more) - count * np.log(max(count, 1))


@inline
def _move(state: _Exchange, own: Number, repeats: Number, total: Number, sign: int) -> None:
    for other in range(len(state.sizes)):
        state.pairs[own, other] += sign * state.around[0, other]
        state.pairs[other, own] += sign * state.around[1, other]
    state.pairs[own, own] += sign * repeats
    state.sizes[own] += sign * total


@kernel
def _sweep(
    state: _Exchange, order: Array, followers: Ragged, leaders: Ragged, known: Array
) -> None:
    classes, pairs, sizes, around, gains = state
    for word in order:
        around[:] = 0
        repeats = total = 0  # the word after itself; all its tokens
        for row in range(followers.offsets[word], followers.offsets[word + 1]):
            other, count = followers.values[row]
            around[0, classes[other]] += count * (other != word)
            repeats, total = repeats + count * (other == word), total + count
        for row in range(leaders.offsets[word], leaders.offsets[word + 1]):
            other, count = leaders.values[row]
            around[1, classes[other]] += count * (other != word)
        _move(state, classes[word], repeats, total, -1)

        for own in range(len(sizes)):
            inside = around[0, own] + around[1, own] + repeats
            gains[own] = _rise(known, pairs[own, own], inside) - 2 * _rise(known, sizes[own], total)
        for other in range(len(sizes)):
            for own in range(len(sizes) if around[0, other] else 0):
                gains[own] += (own != other) * _rise(known, pairs[own, other], around[0, other])
            for own in range(len(sizes) if around[1, other] else 0):
                gains[own] += (own != other) * _rise(known, pairs[other, own], around[1, other])
        for own in range(RESERVED, len(sizes)):
            if gains[own] > gains[classes[word]] + 1e-6:
                classes[word] = own
        _move(state, classes[word], repeats, total, 1)
