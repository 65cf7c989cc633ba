"""Joining scored pieces of text, compiled. `table.py` explains the states."""

from __future__ import annotations

from typing import Any

import numpy as np

from hpbgpu.core.arrays import Array, Ragged
from hpbgpu.core.hashing import slot_of
from hpbgpu.core.jit import inline, kernel
from hpbgpu.core.trie import Trie
from hpbgpu.lm.table import EXTENDS_LEFT, EXTENDS_RIGHT, UNIT, NgramTable
from hpbgpu.text.vocabulary import with_marks

Piece = tuple[Any, Any, Any]  # left state, right state, score


@inline
def cross(table: NgramTable, before: int, after: int) -> Piece:
    """Score the seam between a right state and a left state, neither of an empty piece.

    The left state returned holds if the first piece is open, the right one if the second is.
    """
    states = table.states
    reach = states.shape[1] // 2 - 1
    first, second = before >> 1, after >> 1
    left, right, closed = first, second, 1
    score = -np.int64(states[first, 2 * reach + 1]) - states[second, 2 * reach]
    matched = reach  # a longer context can't match more words than a shorter one did
    for context in range(reach):
        start = node = np.int64(states[first, context])
        if node < 0 or matched == 0:
            break
        for word in range(min(matched, reach - context)):
            key = (node << 32) + states[second, reach + word]
            slot = np.uint64(slot_of(table.pilots, len(table.slots), key))
            if table.slots[slot, 0] != key:
                matched = word
                break
            entry = table.slots[slot, 1]
            score += entry >> 32
            node = (entry & 0xFFFFFFFF) >> 2
            from_start = start == first and entry & EXTENDS_LEFT != 0
            to_end = states[second, word] == second and entry & EXTENDS_RIGHT != 0
            left = node if from_start else left
            right = node if to_end else right
            closed = (before | after) & 1 if from_start and to_end else closed
            if states[second, word] == second:
                break
    if not before & 1:
        score += states[left, 2 * reach] - states[first, 2 * reach]
    if not after & 1:
        score += states[right, 2 * reach + 1] - states[second, 2 * reach + 1]
    return left << 1 | closed, right << 1 | closed, score


@inline
def assemble(first: Piece, second: Piece, seam: Piece) -> Piece:
    left = first[0] if first[1] & 1 else seam[0]
    right = second[1] if second[0] & 1 else seam[1]
    return left, right, first[2] + second[2] + seam[2]


@inline
def join(table: NgramTable, first: Piece, second: Piece) -> Piece:
    if second[0] == 0:
        return first
    if first[1] == 0:
        return second
    return assemble(first, second, cross(table, first[1], second[0]))


def score_trie(table: NgramTable, trie: Trie, word_ids: Array) -> Array:
    """Every sequence in `trie` as a piece, (nodes, 3). `word_ids` maps symbols to our words."""
    pieces = np.zeros((trie.size, 3), np.int64)
    _extend(table, trie.parent, word_ids[trie.symbol], pieces)
    return pieces


def score_sentences(table: NgramTable, text: Ragged) -> Array:
    """The natural log probability of each sentence, with its end mark."""
    marked = with_marks(text)
    parent = np.arange(-1, len(marked.values), dtype=np.int32)
    parent[marked.offsets[:-1] + 1] = 0
    pieces = np.zeros((len(parent), 3), np.int64)
    _extend(table, parent, np.append(np.int32(0), marked.values), pieces)
    return pieces[marked.offsets[1:], 2] * UNIT


@kernel
def _extend(table: NgramTable, parent: Array, word: Array, pieces: Array) -> None:
    for node in range(1, len(parent)):
        start, end = pieces[parent[node]], table.words[word[node]]
        joined = join(table, (start[0], start[1], start[2]), (end[0], end[1], end[2]))
        pieces[node, 0], pieces[node, 1], pieces[node, 2] = joined
