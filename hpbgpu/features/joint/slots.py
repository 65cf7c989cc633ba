"""The plan of the joint model's tensor scorer: all candidates, laid end to end as slots.

There is one slot for each word of the rule, four for each child (its first two words and its
last two), and two blanks around each candidate.
"""

from __future__ import annotations

import numpy as np

from hpbgpu.core.arrays import Array, Ragged
from hpbgpu.core.jit import kernel
from hpbgpu.features.joint.symbols import FIRST, LAST, LAST_BUT_ONE, SECOND, STATE_SIZE, WORD
from hpbgpu.search.contract import FIRST_CHILD, RULE

_CHILD_COLUMNS = FIRST, SECOND, LAST_BUT_ONE, LAST
# The rows of the slots: the candidate; a child's entry in the flattened states; a word's symbol.
_OWNER, _ENTRY, _SYMBOL = range(3)


def slots_of(symbols: Ragged, candidates: Array) -> list[Array]:
    """The slots; the first blank before each candidate, and after the last; the slots whose words
    are scored; and those among them that a child has scored already, by a guess."""
    words, children = _count(symbols, candidates)
    plan = [
        np.zeros((_SYMBOL + 3, words + 4 * children + 2 * len(candidates) + 2), np.int32),
        np.empty(len(candidates) + 1, np.int32),
        np.empty(words + 2 * children, np.int32),
        np.empty(2 * children, np.int32),
    ]
    _lay_out(symbols, candidates, *plan)
    return plan


@kernel
def _count(symbols: Ragged, candidates: Array) -> tuple[int, int]:
    words = children = 0
    for number in range(len(candidates)):
        rule = candidates[number, RULE]
        for row in range(symbols.offsets[rule], symbols.offsets[rule + 1]):
            word = symbols.values[row, WORD]
            if word >= 0:
                words += 1
            elif candidates[number, FIRST_CHILD - 1 - word]:
                children += 1
    return words, children


@kernel
def _lay_out(
    symbols: Ragged, candidates: Array, slots: Array, blanks: Array, scored: Array, guessed: Array
) -> None:
    slot, scores, guesses = 0, 0, 0
    for number in range(len(candidates)):
        rule, blanks[number] = candidates[number, RULE], slot
        slot += 2
        for row in range(symbols.offsets[rule], symbols.offsets[rule + 1]):
            symbol = symbols.values[row]
            if symbol[WORD] >= 0:
                slots[_OWNER, slot], scored[scores] = number, slot
                for column in range(len(symbol)):
                    slots[_SYMBOL + column, slot] = symbol[column]
                slot, scores = slot + 1, scores + 1
                continue
            child = candidates[number, FIRST_CHILD - 1 - symbol[WORD]]
            if child:
                for part in range(2):
                    scored[scores + part], guessed[guesses + part] = slot + part, slot + part
                scores, guesses = scores + 2, guesses + 2
                for column in _CHILD_COLUMNS:
                    slots[_OWNER, slot], slots[_ENTRY, slot] = number, child * STATE_SIZE + column
                    slot += 1
    blanks[len(candidates)] = slot
