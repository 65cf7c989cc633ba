"""The joint model's tensor scorer.

The host lays all candidates end to end as slots: one for each word of the rule, four for each
child (its first two words and its last two), and two blanks between candidates. Which of a
child's slots are filled is known only on the device, which finds each slot's neighbours.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from hpbgpu.core.arrays import Array, Ragged, ranges
from hpbgpu.core.transfer import rows
from hpbgpu.features.joint.layers import Layers
from hpbgpu.features.joint.symbols import (
    FIRST,
    LAST,
    LAST_BUT_ONE,
    PASSED,
    PLACE,
    SECOND,
    STATE_SIZE,
    STRETCH,
    WORD,
)
from hpbgpu.search.contract import CELL, FIRST_CHILD, RULE, TensorScorer
from hpbgpu.search.stack.contract import LABEL_BITS
from hpbgpu.text.vocabulary import BLANK, UNKNOWN

_CHILD_COLUMNS = np.array([FIRST, SECOND, LAST_BUT_ONE, LAST])
_AT_ONCE = 2**12  # words; it bounds the memory of the hidden layers


class TensorLayers(NamedTuple):
    history: Tensor  # (target rows × 2, hidden)
    output: Tensor
    output_bias: Tensor

    @classmethod
    def of(cls, layers: Layers, device: torch.device) -> TensorLayers:
        arrays = layers.history.reshape(-1, len(layers.bias)), layers.output, layers.output_bias
        return cls(*(torch.from_numpy(array).to(device) for array in arrays))

    def log_probs(self, source: Tensor, asked: Tensor) -> Tensor:
        """`asked` is (4, n): word, source token, the last word, and the one before that."""
        found = []
        for word, token, last, before in asked.split(_AT_ONCE, 1):
            hidden = rows(source, token).add_(rows(self.history, 2 * last))
            hidden = hidden.add_(rows(self.history, 2 * before + 1)).relu_()
            found.append(hidden.mul_(rows(self.output, word)).sum(1) + rows(self.output_bias, word))
        return torch.cat(found)


def slots_of(symbols: Ragged, candidates: Array) -> list[Array]:
    """The scorer's plan: its arguments after the states."""
    rule_symbols = symbols.take(candidates[:, RULE])
    owner, word = rule_symbols.owners(), rule_symbols.values[:, WORD]
    child = candidates[owner, FIRST_CHILD + (word == -2)] * (word < 0)
    sizes = np.where(word < 0, len(_CHILD_COLUMNS) * (child > 0), 1)
    symbol, part = np.repeat(np.arange(len(word)), sizes), ranges(0 * sizes, sizes)
    owner, child = owner[symbol], child[symbol]
    place = np.arange(len(symbol)) + 2 * owner + 2

    slots = np.zeros((5, len(symbol) + 2 * len(candidates) + 2), np.int32)
    slots[0, place], slots[1, place] = owner, child * STATE_SIZE + _CHILD_COLUMNS[part]
    slots[2:, place] = (rule_symbols.values[symbol] * (child == 0)[:, None]).T
    blanks = np.searchsorted(owner, np.arange(len(candidates) + 1))
    blanks += 2 * np.arange(len(blanks))
    guessed = place[(child > 0) & (part < 2)]
    return [slots, blanks, place[part < 2], guessed]


def make_scorer(
    layers: TensorLayers, source: Tensor, refunds: Tensor, stride: int, paths: Tensor
) -> TensorScorer:
    """The joint model's tensor scorer.

    `refunds` has each rule's starting value. The other arguments are as in `scoring.Work`.
    """

    def tokens_of(candidates: Tensor, states: Tensor, owner: Tensor, symbols: Tensor) -> Tensor:
        slot_candidates = rows(candidates, owner)
        if len(paths):
            return rows(
                paths.flatten(),
                (slot_candidates[:, CELL] >> LABEL_BITS) * paths.shape[1] + symbols[PLACE],
            )
        one, two = rows(states[:, STRETCH], slot_candidates[:, FIRST_CHILD:CELL]).unbind(1)
        passed = (symbols[PASSED] & 1) * one + (symbols[PASSED] >> 1) * two
        return slot_candidates[:, CELL] // stride + symbols[PLACE] + passed

    def score(candidates: Tensor, states: Tensor, *plan: Tensor) -> tuple[Tensor, Tensor]:
        slots, blanks, scored, guessed = plan
        owner, entry, symbols, flat = slots[0], slots[1], slots[2:], states.flatten()
        column, in_child = entry % STATE_SIZE, entry > 0
        word = symbols[WORD] + rows(flat, entry)
        token = tokens_of(candidates, states, owner, symbols)
        token = torch.where(in_child, rows(flat, entry + 1), token) * (word >= UNKNOWN)
        # A child of one word fills only its first slot.
        needed = entry - column + torch.where(column == FIRST, FIRST, SECOND)
        filled = ~in_child | (rows(flat, needed) != BLANK)
        previous, following = _neighbours(filled)

        last = rows(previous, scored)
        history = rows(word, last), rows(word, rows(previous, last))
        real = torch.stack([rows(word, scored), rows(token, scored), *history])
        led = rows(word, guessed - 1) * (rows(column, guessed) == SECOND)
        guess = torch.stack([rows(word, guessed), rows(token, guessed), led, 0 * led])
        values = rows(refunds, candidates[:, RULE])
        for places, asked, sign in ((scored, real, 1), (guessed, guess, -1)):
            found = layers.log_probs(source, asked) * (asked[0] >= UNKNOWN)
            values = values.index_add(0, rows(owner, places), found, alpha=sign)

        first = rows(following, blanks[:-1] + 1)
        second, last = rows(following, first), rows(previous, blanks[1:])
        starts = (rows(side, place) for place in (first, second) for side in (word, token))
        ends = rows(word, rows(previous, last)), rows(word, last)
        stretch = (candidates[:, CELL] % stride - 1).clamp(min=0)
        return values[:, None], torch.stack([*starts, *ends, stretch], 1).int()

    return score


def _neighbours(filled: Tensor) -> tuple[Tensor, Tensor]:
    """For each slot, the nearest filled one before it, and after it."""
    place = torch.arange(len(filled), device=filled.device)
    up_to = (place * filled).cummax(0).values
    from_on = torch.where(filled, place, len(filled) - 1).flip(0).cummin(0).values.flip(0)
    return torch.cat([up_to[:1], up_to[:-1]]), torch.cat([from_on[1:], from_on[-1:]])
