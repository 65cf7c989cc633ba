"""Matching hypotheses' n-grams against the expected counts of several weighted texts."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from hpbgpu.core.arrays import Array, Ragged
from hpbgpu.core.hashing import mix, scaled
from hpbgpu.core.jit import inline, kernel

_FIRST_SLOTS = 2**12


class Expected(NamedTuple):
    text: Ragged
    first: Array  # (sentences + 1,) each sentence's first row
    shares: Array  # by row


# The columns of the table of one sentence's n-grams. A slot is taken if it has the present STAMP,
# so nothing is cleared. LEFT is the part of the count that the hypothesis VISITOR has not matched.
_KEY, _STAMP, _VISITOR = range(3)
_COUNT, _LEFT = range(2)


def expected_matches(
    expected: Expected, hypotheses: Ragged, sentences: Array, orders: int
) -> Array:
    """(hypotheses, orders): the n-grams of each, clipped at their expected counts."""
    slots, sentences = _FIRST_SLOTS, sentences.astype(np.int64)
    while True:
        table, counts = np.full((slots, 3), -1, np.int64), np.empty((slots, 2))
        found = np.zeros((hypotheses.rows, orders))
        if _match(expected, hypotheses, sentences, table, counts, found):
            return found
        slots *= 4


@inline
def _slot(table: Array, key: Any, stamp: int) -> int:
    slot = scaled(key, len(table))
    while table[slot, _STAMP] == stamp and table[slot, _KEY] != key:
        slot = slot + 1 if slot + 1 < len(table) else 0
    return slot


@inline
def _count(
    expected: Expected, sentence: int, orders: int, table: Array, counts: Array, stamp: int
) -> bool:
    text, room = expected.text, len(table) // 2
    for row in range(expected.first[sentence], expected.first[sentence + 1]):
        for start in range(text.offsets[row], text.offsets[row + 1]):
            key = -1
            for place in range(start, min(start + orders, text.offsets[row + 1])):
                key = mix(key, text.values[place])
                slot = _slot(table, key, stamp)
                if table[slot, _STAMP] != stamp:
                    table[slot, _KEY], table[slot, _STAMP], counts[slot, _COUNT] = key, stamp, 0
                    room -= 1
                counts[slot, _COUNT] += expected.shares[row]
            if room < 0:
                return False
    return True


@kernel
def _match(
    expected: Expected,
    hypotheses: Ragged,
    sentences: Array,
    table: Array,
    counts: Array,
    found: Array,
) -> bool:
    """False if the table needs more room."""
    orders, stamp = found.shape[1], 0
    for number in range(len(sentences)):
        if number == 0 or sentences[number] != sentences[number - 1]:
            stamp = number
            if not _count(expected, sentences[number], orders, table, counts, stamp):
                return False
        end = hypotheses.offsets[number + 1]
        for start in range(hypotheses.offsets[number], end):
            key = -1
            for order in range(min(orders, end - start)):
                key = mix(key, hypotheses.values[start + order])
                slot = _slot(table, key, stamp)
                if table[slot, _STAMP] != stamp:
                    break
                if table[slot, _VISITOR] != number:
                    table[slot, _VISITOR], counts[slot, _LEFT] = number, counts[slot, _COUNT]
                matched = min(counts[slot, _LEFT], 1.0)
                counts[slot, _LEFT] -= matched
                found[number, order] += matched
    return True
