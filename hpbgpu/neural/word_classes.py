"""Word classes from the company that words keep."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hpbgpu.core.arrays import Array, Ragged
from hpbgpu.core.jit import Number, inline, kernel
from hpbgpu.core.trie import pack
from hpbgpu.text.vocabulary import RESERVED

_NEIGHBOURS = 150  # the commonest words, which describe all others
_ITERATIONS = 8
_SWEEPS, _TABULATED = 6, 2**16


def word_classes(text: Array, words: int, classes: int) -> Array:
    """A class for each word id, below `RESERVED + classes`, by k-means over its neighbours' counts.

    Reserved ids are their own.
    """
    counts = np.bincount(text, minlength=words)
    by_count = np.argsort(-counts, kind="stable")
    column = np.minimum(np.argsort(by_count), _NEIGHBOURS)
    profile = np.zeros((words, 2, _NEIGHBOURS + 1), np.float32)
    np.add.at(profile[:, 0], (text[1:], column[text[:-1]]), 1)
    np.add.at(profile[:, 1], (text[:-1], column[text[1:]]), 1)
    points = _unit(np.sqrt(profile.reshape(words, -1)))

    # Seeds come from all frequencies, and frequent words pull only a little harder.
    ranks = np.geomspace(1, np.count_nonzero(counts), classes).astype(np.int64) + np.arange(classes)
    centres, weights = points[by_count[ranks % words]], np.log1p(counts, dtype=np.float32)
    for _ in range(_ITERATIONS):
        nearest = (points @ centres.T).argmax(1)
        centres = _unit(((nearest == np.arange(classes)[:, None]) * weights) @ points)
    return np.concatenate([np.arange(RESERVED), RESERVED + nearest[RESERVED:]])


def _unit(vectors: Array) -> Array:
    return vectors / np.maximum(np.linalg.norm(vectors, axis=1, keepdims=True), 1e-9)


def exchanged(text: Array, classes: Array) -> Array:
    """Better classes for a language model, by Kneser and Ney's (1993) exchange algorithm.

    Each word in turn moves to the class that makes the text likeliest under a class bigram model.
    """
    pairs, counts = np.unique(pack(text[:-1], text[1:]), return_counts=True)
    first, second = pairs >> 32, pairs & 0xFFFFFFFF
    size, classes = int(classes.max()) + 1, classes.copy()
    table = np.zeros((size, size), np.int64)
    np.add.at(table, (classes[first], classes[second]), counts)
    followers, leaders = (
        _neighbours(word, other, counts, len(classes))
        for word, other in ((first, second), (second, first))
    )
    occurrences = np.bincount(first, counts, len(classes)).astype(np.int64)
    order = np.argsort(-occurrences, kind="stable")
    order = order[(order >= RESERVED) & (occurrences[order] > 0)]
    state = _Exchange(classes, table, table.sum(1), np.zeros((2, size), np.int64), np.empty(size))
    for _ in range(_SWEEPS):
        _sweep(state, order, followers, leaders, _x_log_x(np.arange(_TABULATED)))
    return classes


def _neighbours(word: Array, other: Array, counts: Array, words: int) -> Ragged:
    """For each word, rows of (neighbour, count)."""
    rows = np.column_stack([other, counts])[np.argsort(word, kind="stable")]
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
