"""Joining scored fragments of text, compiled. `table.py` explains the states.

Look-ups miss the processor's cache, and each waits for the one before. So many joins advance
together, through short loops with no branch on what was loaded, and their misses overlap.
"""

from __future__ import annotations

import numpy as np

from hpbgpu.core.arrays import Array
from hpbgpu.core.hashing import MULTIPLIER, scaled, slot_of
from hpbgpu.core.hints import pick, prefetch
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
    LEFT,
    RIGHT,
    SCORE,
    Joins,
)
from hpbgpu.lm.table import EXTENDS_LEFT, EXTENDS_RIGHT, NgramTable

_NODES_AT_ONCE = 2**18
_LOW = 0xFFFFFFFF


@inline
def add_piece(pieces: Array, count: Number, piece: Number) -> Number:
    """Put a fragment after the `count` in a row of `Joins.pieces`, unless it is empty."""
    pieces[np.uint64(count)], pieces[np.uint64(count + 1)] = piece, 0
    return count + (piece != 0)


@inline
def join_all(table: Table, joins: Joins, count: Number) -> None:
    """Join the pieces of each of the first `count` rows, into its first piece."""
    pieces, seamed, size, turn = joins.pieces, joins.rows[0], np.uint64(0), np.uint64(1)
    for row in range(count):
        seamed[size] = row
        size += np.uint64(pieces[row, 1] != 0)
    while size:
        _find_seams(table, joins, size, turn)
        left = np.uint64(0)
        for index in range(size):
            row, seam = seamed[index], joins.known[joins.rows[1, index]]
            # The outer states hold, but for those of an open fragment.
            outer = pieces[row, 0] & _LOW | pieces[row, turn] & ~_LOW
            opened = (~seam[0] >> 32 & 1) * _LOW | (~seam[0] & 1) * ~_LOW
            pieces[row, 0] = outer ^ (outer ^ seam[1]) & opened
            joins.scores[row] += seam[2]
            seamed[left] = row
            left += np.uint64(pieces[row, turn + np.uint64(1)] != 0)
        size, turn = left, turn + np.uint64(1)


@inline
def _find_seams(table: Table, joins: Joins, size: Number, turn: Number) -> None:
    """Give each row at hand the entry of `known` for the seam before its piece `turn`."""
    pieces, known, seamed, places = joins.pieces, joins.known, joins.rows[0], joins.rows[1]
    start = used = joins.used[0] * (joins.used[0] + CHUNK < len(known))
    keys, slots, missed, misses = joins.probes[0], joins.probes[1], joins.lists[0], np.uint64(0)
    for index in range(size):
        row = seamed[index]
        key = keys[index] = pieces[row, 0] & ~_LOW | pieces[row, turn] & _LOW
        slot = slots[index] = scaled(key * MULTIPLIER, len(joins.memo))
        place = places[index] = joins.memo[np.uint64(slot)]
        prefetch(known, place)
    for index in range(size):
        missed[misses] = index
        misses += np.uint64((places[index] >= start) | (known[places[index], 0] != keys[index]))
    for index in missed[:misses]:  # a new seam may come twice
        key, slot = keys[index], np.uint64(slots[index])
        listed, known[np.uint64(used), 0] = np.int64(joins.memo[slot]), key
        is_new = (listed >= used) | (known[np.uint64(listed), 0] != key)
        joins.memo[slot] = places[index] = pick(is_new, used, listed)
        used += is_new
        _warm(table, key)
    joins.used[0] = used

    new = known[start:used]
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
        prefetch(table.pilots, scaled(keys[index] * MULTIPLIER, len(table.pilots)))
    for index in range(size):
        slots[index] = slot_of(table.pilots, len(table.slots), keys[index])
        prefetch(table.slots, slots[index])
    for index in range(size):
        slot = table.slots[np.uint64(slots[index])]
        payload = pick(slot[0] == keys[index], slot[1], 0)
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
        prefetch(states, node * (starts | ends))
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


@inline
def _warm_exact(table: NgramTable, key: Number) -> None:
    prefetch(table.states, key >> 33)
    prefetch(table.states, (key & _LOW) >> 1)


@inline
def _warm_packed(table: PackedTable, key: Number) -> None:
    prefetch(table.entries, key >> 33)
    prefetch(table.entries, (key & _LOW) >> 1)


_warm = by_type({NgramTable: _warm_exact, PackedTable: _warm_packed})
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
            held = add_piece(joins.pieces[row], 0, fragment[RIGHT] << 32 | fragment[LEFT])
            add_piece(joins.pieces[row], held, word[RIGHT] << 32 | word[LEFT])
            joins.scores[row] = fragment[SCORE] + word[SCORE]
        join_all(table, joins, count)
        for row in range(count):
            fragment, joined = fragments[start + row], joins.pieces[row, 0]
            fragment[LEFT], fragment[RIGHT] = joined & _LOW, joined >> 32
            fragment[SCORE] = joins.scores[row]
