"""Scoring new seams with a `PackedTable`, in the manner that `join.py` explains.

Here a seam's BEFORE and AFTER are its two states' entries, and GROWING is a key.
"""

from __future__ import annotations

import numpy as np

from hpbgpu.core.arrays import Array
from hpbgpu.core.hashing import MULTIPLIER, slot_of
from hpbgpu.core.hints import prefetch
from hpbgpu.core.jit import Number, inline
from hpbgpu.lm.packed import (
    BASE,
    FLAGS,
    GAIN,
    GAIN_SHIFT,
    GUESS_BITS,
    GUESS_SHIFT,
    LEFT_GUESS,
    LENGTH,
    LENGTH_MASK,
    RIGHT_GUESS,
    PackedTable,
)
from hpbgpu.lm.seams import AFTER, BEFORE, CLOSED, GROWING, KEY, LEFT, RIGHT, SCORE, Joins
from hpbgpu.lm.table import EXTENDS_LEFT, EXTENDS_RIGHT


@inline
def _length(entry: Number) -> Number:
    return entry >> LENGTH & LENGTH_MASK


@inline
def _left_guess(entry: Number) -> Number:
    return entry << (64 - GAIN) >> (64 - GAIN + LEFT_GUESS) << GUESS_SHIFT


@inline
def _right_guess(entry: Number) -> Number:
    return (entry >> RIGHT_GUESS & (1 << GUESS_BITS) - 1) << GUESS_SHIFT


@inline
def cross_packed(table: PackedTable, joins: Joins, first: Number, end: Number) -> None:
    entries, text, alive, growing = table.entries, table.text, joins.lists[0], joins.lists[1]
    reach, mask = table.sizes[1], table.sizes[2]
    left = 0
    for number in range(first, end):
        seam, alive[np.uint64(left)] = joins.seams[number], number
        seam[LEFT], seam[RIGHT] = seam[KEY] >> 33, (seam[KEY] & 0xFFFFFFFF) >> 1
        seam[BEFORE], seam[AFTER] = entries[np.uint64(seam[LEFT])], entries[np.uint64(seam[RIGHT])]
        seam[CLOSED] = 1
        left += (seam[LEFT] != 0) & (seam[RIGHT] != 0)
    for number in range(first, end):
        seam = joins.seams[number]
        seam[SCORE] = -_right_guess(seam[BEFORE]) - _left_guess(seam[AFTER])

    for context in range(1, reach + 1):
        size = 0
        for row in alive[:left]:
            seam, growing[np.uint64(size)] = joins.seams[row], row
            size += (_length(seam[BEFORE]) >= context) & (_length(seam[AFTER]) > 0)
        if size == 0:
            break
        for row in growing[:size]:
            seam, key = joins.seams[row], np.int64(0)
            start = (seam[BEFORE] & mask) + _length(seam[BEFORE]) - context
            for place in range(context):
                key = key * BASE + 1 + np.int64(text[np.uint64(start + place)])
            seam[GROWING] = key
        for words in range(1, reach + 2 - context):
            size = _probe(table, joins, size, context, words)
            if words == 1:
                left = size
                for index in range(size):
                    alive[index] = growing[index]
            size = _absorb(entries, joins, size, context, words)
    for number in range(first, end):
        _close(entries, joins.seams[number])


@inline
def _probe(
    table: PackedTable, joins: Joins, size: Number, context: Number, words: Number
) -> Number:
    """Extend each growing n-gram by a word, and keep those that the model has, with their nodes."""
    growing, keys, nodes, text = joins.lists[1], joins.probes[0], joins.probes[1], table.text
    first, mask = table.sizes[0], table.sizes[2]
    for index in range(size):
        seam = joins.seams[growing[index]]
        word = np.int64(text[np.uint64((seam[AFTER] & mask) + words - 1)])
        keys[index] = seam[GROWING] = seam[GROWING] * BASE + 1 + word
    for index in range(size):
        nodes[index] = first + slot_of(table.pilots, len(table.entries) - first, keys[index])
        prefetch(table.entries, nodes[index])
    compared, length = (LENGTH_MASK << LENGTH | 0xFFFFFFFF) & ~mask, context + words << LENGTH
    for index in range(size):
        wanted = keys[index] * MULTIPLIER & 0xFFFFFFFF & ~mask | length
        keys[index] = table.entries[np.uint64(nodes[index])] & (compared | mask) ^ wanted
    likely = np.uint64(0)
    for index in range(size):
        place = keys[index]
        growing[likely], keys[likely], nodes[likely] = growing[index], place, nodes[index]
        likely += np.uint64(place <= mask)
    for index in range(np.int64(likely)):
        seam, start, differ = joins.seams[growing[index]], keys[index], np.int64(0)
        before = (seam[BEFORE] & mask) + _length(seam[BEFORE]) - context
        after = (seam[AFTER] & mask) - context
        for place in range(context + words):
            own = (before if place < context else after) + place
            differ |= np.int64(text[np.uint64(start + place)] ^ text[np.uint64(own)])
            if place > LENGTH_MASK:  # never; it keeps so short a loop from being vectorised
                break
        keys[index] = differ
    found = np.uint64(0)
    for index in range(np.int64(likely)):
        growing[found], nodes[found] = growing[index], nodes[index]
        found += np.uint64(keys[index] == 0)
    return np.int64(found)


@inline
def _absorb(entries: Array, joins: Joins, size: Number, context: Number, words: Number) -> Number:
    """Add the gains of the n-grams just found, and keep those with words left to take."""
    growing, kept = joins.lists[1], np.uint64(0)
    for index in range(size):
        row, node = growing[index], joins.probes[1, index]
        seam, entry = joins.seams[row], entries[np.uint64(node)]
        all_after, flags = _length(seam[AFTER]) == words, entry >> FLAGS
        starts = (_length(seam[BEFORE]) == context) & (flags & EXTENDS_LEFT != 0)
        ends = all_after & (flags & EXTENDS_RIGHT != 0)
        seam[SCORE] += entry >> GAIN << GAIN_SHIFT
        seam[LEFT] += (node - seam[LEFT]) * starts  # longer n-grams come later
        seam[RIGHT] += (node - seam[RIGHT]) * ends
        seam[CLOSED] &= not (starts & ends)
        growing[kept] = row
        kept += np.uint64(not all_after)
    return np.int64(kept)


@inline
def _close(entries: Array, seam: Array) -> None:
    """Only an open fragment's far state, and the guess that goes with it, can change."""
    first_open, second_open = ~seam[KEY] >> 32 & 1, ~seam[KEY] & 1
    closed = seam[CLOSED] | (first_open & second_open) ^ 1
    left, right = entries[np.uint64(seam[LEFT])], entries[np.uint64(seam[RIGHT])]
    seam[SCORE] += (_left_guess(left) - _left_guess(seam[BEFORE])) * first_open
    seam[SCORE] += (_right_guess(right) - _right_guess(seam[AFTER])) * second_open
    seam[LEFT], seam[RIGHT] = 2 * seam[LEFT] + closed, 2 * seam[RIGHT] + closed
