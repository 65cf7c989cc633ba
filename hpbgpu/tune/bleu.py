"""BLEU from sufficient statistics, as sacreBLEU computes it, for the tuner's inner loops.

Reported scores come from sacreBLEU itself.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from hpbgpu.core.arrays import Array, Ragged
from hpbgpu.core.hashing import mix, scaled
from hpbgpu.core.jit import inline, kernel

ORDER = 4
# The columns of the statistics: matched n-grams by order, all n-grams by order, and this.
REFERENCE_LENGTH = 2 * ORDER
LENGTH = ORDER  # a hypothesis's: the count of all its unigrams
STATISTICS = REFERENCE_LENGTH + 1


class References(NamedTuple):
    text: Ragged  # row `sentence * count + reference`
    each: int  # references a sentence

    @classmethod
    def of(cls, sets: Sequence[Ragged]) -> References:
        order = np.arange(len(sets) * sets[0].rows).reshape(len(sets), -1).T.ravel()
        return cls(Ragged.concatenate(sets).take(order), len(sets))

    def statistics(self, hypotheses: Ragged, sentences: Array) -> Array:
        """(hypotheses, STATISTICS) int32. It is fastest with the hypotheses grouped by sentence."""
        longest = int(np.diff(self.text.offsets[:: self.each]).max())
        table = np.empty((4 * ORDER * longest + 2, 4), np.int64)
        found = np.zeros((hypotheses.rows, STATISTICS), np.int32)
        _statistics(self, hypotheses, sentences, table, found)
        return found


# The columns of the table of one sentence's n-grams. USED counts within the text VISITOR.
_KEY, _ALLOWED, _VISITOR, _USED = range(4)
_NO_WORDS = -1  # the key that n-grams start from: no word has this number


@inline
def _visit(table: Array, key: Any, visitor: int) -> int:
    slot = scaled(key, len(table))
    while table[slot, _ALLOWED] and table[slot, _KEY] != key:
        slot = slot + 1 if slot + 1 < len(table) else 0
    entry = table[slot]
    entry[_USED] = entry[_USED] + 1 if entry[_VISITOR] == visitor and entry[_ALLOWED] else 1
    entry[_KEY], entry[_VISITOR] = key, visitor
    return slot


@kernel
def _statistics(
    references: References, hypotheses: Ragged, sentences: Array, room: Array, found: Array
) -> None:
    text, table = references.text, room
    for number in range(len(sentences)):
        first = sentences[number] * references.each
        own = range(first, first + references.each)
        if number == 0 or sentences[number] != sentences[number - 1]:
            table = room[: 4 * ORDER * (text.offsets[own.stop] - text.offsets[first]) + 2]
            for slot in range(len(table)):
                table[slot, _ALLOWED] = 0
            for reference in own:
                for start in range(text.offsets[reference], text.offsets[reference + 1]):
                    key = _NO_WORDS
                    for token in range(start, min(start + ORDER, text.offsets[reference + 1])):
                        key = mix(key, text.values[token])
                        entry = table[_visit(table, key, -1 - reference)]
                        entry[_ALLOWED] = max(entry[_ALLOWED], entry[_USED])

        begin, end = hypotheses.offsets[number], hypotheses.offsets[number + 1]
        for start in range(begin, end):
            key = _NO_WORDS
            for order in range(min(ORDER, end - start)):
                key = mix(key, hypotheses.values[start + order])
                entry = table[_visit(table, key, number)]
                if not entry[_ALLOWED]:
                    break
                found[number, order] += entry[_USED] <= entry[_ALLOWED]
        length, closest = end - begin, 2**30
        for order in range(ORDER):
            found[number, ORDER + order] = max(length - order, 0)
        for reference in own:
            size = text.offsets[reference + 1] - text.offsets[reference]
            if (abs(size - length), size) < (abs(closest - length), closest):
                closest = size
        found[number, REFERENCE_LENGTH] = closest


def sentence_bleu(statistics: Array) -> Array:
    """From 0 to 1, with one added to the counts of every order but the first."""
    added = np.arange(ORDER) > 0
    totals = np.maximum(statistics[:, ORDER:REFERENCE_LENGTH] + added, 1)
    precisions = (statistics[:, :ORDER] + added) / totals
    brevity = np.exp(np.minimum(0, 1 - statistics[:, REFERENCE_LENGTH] / totals[:, 0]))
    return brevity * precisions.prod(1) ** (1 / ORDER)


@kernel
def bleu(totals: Array) -> float:
    """From 0 to 100, given summed statistics in 64 bits. An order with no match is smoothed."""
    if totals[0] == 0 or totals[2 * ORDER - 1] == 0:
        return 0.0
    product, halves = 1.0, 1.0
    for order in range(ORDER):
        if totals[order] == 0:
            halves /= 2
        product *= (totals[order] if totals[order] else halves) / totals[ORDER + order]
    brevity = np.exp(min(0.0, 1 - totals[REFERENCE_LENGTH] / totals[ORDER]))
    return float(100 * brevity * np.sqrt(np.sqrt(product)))
