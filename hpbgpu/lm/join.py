"""Joining scored fragments of text, compiled. `table.py` explains the states.

Look-ups miss the processor's cache, and each waits for the one before. So many joins advance
together, through short loops with no branch on what was loaded, and their misses overlap.
"""

from __future__ import annotations

import numpy as np

from hpbgpu.core.arrays import Array
from hpbgpu.core.hashing import MULTIPLIER, slot_of
from hpbgpu.core.jit import Number, by_type, inline, kernel
from hpbgpu.core.trie import Trie
from hpbgpu.lm.packed import PackedTable, Table
from hpbgpu.lm.packed_seams import cross_packed
from hpbgpu.lm.seams import (
    AFTER,
    BEFORE,
    CHUNK,
    CLOSED,
    GROWING,
    KEY,
    KNOWN,
    LEFT,
    MEMO_BITS,
    RIGHT,
    SCORE,
    Joins,
)
from hpbgpu.lm.table import EXTENDS_LEFT, EXTENDS_RIGHT, NgramTable

_NODES_AT_ONCE = 2**18
_LOW = 0xFFFFFFFF


@inline
def join_all(table: Table, joins: Joins, count: Number) -> None:
    firsts, keys, known = joins.firsts, joins.keys, joins.known
    seamed, places, size = joins.rows[0], joins.rows[1], np.uint64(0)
    for row in range(np.uint64(count)):
        first, second = firsts[row], joins.seconds[row]
        seamed[size], keys[size] = row, first & ~_LOW | second & _LOW
        size += np.uint64((first != 0) & (second != 0))
        # The outer states hold, unless the seam changes those of an open fragment.
        firsts[row] = (first if first else second) & _LOW | (second if second else first) & ~_LOW

    start = used = np.uint64(joins.used[0] * (joins.used[0] + CHUNK < KNOWN))
    for index in range(size):
        key = known[used, 0] = keys[index]
        slot = np.uint64(key * MULTIPLIER) >> np.uint64(64 - MEMO_BITS)
        listed = min(np.uint64(joins.memo[slot]), used)
        place = listed if known[listed, 0] == key else used
        joins.memo[slot] = places[index] = place
        used += np.uint64(place == used)
    joins.used[0] = used
    _score_new(table, joins, known[start:used])

    for index in range(size):
        row, seam = seamed[index], known[places[index]]
        opened = (~seam[0] >> 32 & 1) * _LOW | (~seam[0] & 1) * ~_LOW
        firsts[row] ^= (firsts[row] ^ seam[1]) & opened
        joins.scores[row] += seam[2]


@inline
def _score_new(table: Table, joins: Joins, new: Array) -> None:
    for number in range(len(new)):
        joins.seams[number, KEY] = new[number, 0]
    _cross(table, joins, np.uint64(0), np.uint64(len(new)))
    for number in range(len(new)):
        seam = joins.seams[number]
        new[number, 1], new[number, 2] = seam[RIGHT] << 32 | seam[LEFT], seam[SCORE]


@inline
def _cross_exact(table: NgramTable, joins: Joins, first: Number, end: Number) -> None:
    """Score new seams. A seam's left or right state holds if that side's fragment is open."""
    states, alive, growing = table.states, joins.lists[0], joins.lists[1]
    reach = states.shape[1] // 2 - 1
    for number in range(first, end):
        seam, alive[number - first] = joins.seams[number], number
        before = seam[LEFT] = seam[BEFORE] = seam[KEY] >> 33
        after = seam[RIGHT] = seam[AFTER] = (seam[KEY] & 0xFFFFFFFF) >> 1
        guessed = states[np.uint64(before), 2 * reach + 1] + states[np.uint64(after), 2 * reach]
        seam[SCORE], seam[CLOSED] = -guessed, 1

    # An n-gram can cross the seam only if those with less context, or fewer words, do.
    left: Number = np.int64(end - first)
    for context in range(reach):
        size = 0
        for row in alive[:left]:
            node = joins.seams[row, GROWING] = states[np.uint64(joins.seams[row, BEFORE]), context]
            growing[np.uint64(size)] = row
            size += node >= 0
        for word in range(reach - context):
            size = _probe(table, joins, size, word)
            if word == 0:
                left = size
                for index in range(size):
                    alive[index] = growing[index]
            size = _absorb(states, joins, size, context, word)
    for number in range(first, end):
        _close(states, joins.seams[number])


@inline
def _probe(table: NgramTable, joins: Joins, size: Number, word: Number) -> Number:
    """Extend each growing n-gram by a word, and keep those that the model has."""
    growing, keys, slots = joins.lists[1], joins.probes[0], joins.probes[1]
    column, found = table.states.shape[1] // 2 - 1 + word, np.uint64(0)
    for index in range(size):
        seam = joins.seams[growing[index]]
        keys[index] = (seam[GROWING] << 32) + table.states[np.uint64(seam[AFTER]), column]
    for index in range(size):
        slots[index] = slot_of(table.pilots, len(table.slots), keys[index])
    for index in range(size):
        slot = table.slots[np.uint64(slots[index])]
        keys[index] = slot[1] * (slot[0] == keys[index])
    for index in range(size):
        payload = keys[index]
        growing[found], keys[found] = growing[index], payload
        found += np.uint64(payload != 0)
    return np.int64(found)


@inline
def _absorb(states: Array, joins: Joins, size: Number, context: Number, word: Number) -> Number:
    """Add the gains of the n-grams just found, and keep those with words left to take."""
    growing, kept = joins.lists[1], np.uint64(0)
    for index in range(size):
        row, payload = growing[index], joins.probes[0, index]
        seam = joins.seams[row]
        node = seam[GROWING] = (payload & 0xFFFFFFFF) >> 2
        all_before = states[np.uint64(seam[BEFORE]), context] == seam[BEFORE]
        all_after = states[np.uint64(seam[AFTER]), word] == seam[AFTER]
        starts = all_before & (payload & EXTENDS_LEFT != 0)
        ends = all_after & (payload & EXTENDS_RIGHT != 0)
        seam[SCORE] += payload >> 32
        # Longer n-grams have higher numbers.
        seam[LEFT], seam[RIGHT] = max(seam[LEFT], node * starts), max(seam[RIGHT], node * ends)
        seam[CLOSED] &= not (starts & ends)
        growing[kept] = row
        kept += np.uint64(not all_after)
    return np.int64(kept)


@inline
def _close(states: Array, seam: Array) -> None:
    """Only an open fragment's far state, and the guess that goes with it, can change."""
    guess, first_open, second_open = states.shape[1] - 2, ~seam[KEY] >> 32 & 1, ~seam[KEY] & 1
    closed = seam[CLOSED] | (first_open & second_open) ^ 1
    before, after = np.uint64(seam[BEFORE]), np.uint64(seam[AFTER])
    left = np.uint64(seam[BEFORE] + (seam[LEFT] - seam[BEFORE]) * first_open)
    right = np.uint64(seam[AFTER] + (seam[RIGHT] - seam[AFTER]) * second_open)
    seam[SCORE] += states[left, guess] - states[before, guess]
    seam[SCORE] += states[right, guess + 1] - states[after, guess + 1]
    seam[LEFT], seam[RIGHT] = 2 * seam[LEFT] + closed, 2 * seam[RIGHT] + closed


_cross = by_type({NgramTable: _cross_exact, PackedTable: cross_packed})


def score_trie(table: Table, trie: Trie, word_ids: Array, out: Array | None = None) -> Array:
    """Every sequence in `trie` as a fragment, (nodes, 3). `word_ids` maps symbols to our words.

    `out` is zeros of that shape to fill.
    """
    fragments, joins = np.zeros((trie.size, 3), np.int64) if out is None else out, Joins.new()
    for depth in range(1, trie.deepest + 1):
        level = trie.level(depth)
        for start in range(level.start, level.stop, _NODES_AT_ONCE):
            here = slice(start, min(start + _NODES_AT_ONCE, level.stop))
            fragments[here] = fragments.take(trie.parent[here], axis=0)
            append_words(table, joins, word_ids[trie.symbol[here]], fragments[here])
    return fragments


@kernel
def append_words(table: Table, joins: Joins, words: Array, fragments: Array) -> None:
    for start in range(0, len(words), CHUNK):
        count = min(CHUNK, len(words) - start)
        for row in range(count):
            word, fragment = table.words[words[start + row]], fragments[start + row]
            joins.firsts[row] = fragment[RIGHT] << 32 | fragment[LEFT]
            joins.seconds[row] = word[RIGHT] << 32 | word[LEFT]
            joins.scores[row] = fragment[SCORE] + word[SCORE]
        join_all(table, joins, count)
        for row in range(count):
            fragment, joined = fragments[start + row], joins.firsts[row]
            fragment[LEFT], fragment[RIGHT] = joined & _LOW, joined >> 32
            fragment[SCORE] = joins.scores[row]
