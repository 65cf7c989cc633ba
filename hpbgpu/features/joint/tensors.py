"""The joint model's tensor scorer.

`slots.py` lays all candidates end to end, with four slots for each child. Which of those are
filled is known only on the device, which finds each slot's neighbours.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from hpbgpu.core.halves import as_floats
from hpbgpu.core.transfer import rows
from hpbgpu.features.joint.layers import Layers
from hpbgpu.features.joint.symbols import (
    FIRST,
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

_AT_ONCE = 2**12  # words on a CPU; it bounds the memory of the hidden layers
# To a natural log. A GPU adds in any order, and only sums of integers don't depend on it.
_UNITS = 2.0**18


class TensorLayers(NamedTuple):
    history: Tensor  # (target rows × 2, hidden)
    output: Tensor
    output_bias: Tensor

    @classmethod
    def of(cls, layers: Layers, device: torch.device) -> TensorLayers:
        arrays = layers.history.reshape(-1, len(layers.bias)), layers.output, layers.output_bias
        return cls(*(torch.from_numpy(as_floats(array)).to(device).float() for array in arrays))

    def log_probs(self, source: Tensor, asked: Tensor, at_once: int) -> Tensor:
        """`asked` is (4, n): word, source token, the last word, and the one before that."""
        found = []
        for word, token, last, before in asked.split(at_once, 1):
            hidden = rows(source, token).add_(rows(self.history, 2 * last))
            hidden = hidden.add_(rows(self.history, 2 * before + 1)).relu_()
            found.append(hidden.mul_(rows(self.output, word)).sum(1) + rows(self.output_bias, word))
        return torch.cat(found)


def make_scorer(
    layers: TensorLayers, source: Tensor, refunds: Tensor, stride: int, paths: Tensor, scale: int
) -> TensorScorer:
    """The joint model's tensor scorer.

    `refunds` has each rule's starting value, and `scale` is the transfer's. The other arguments
    are as in `scoring.Work`.
    """
    at_once = _AT_ONCE * scale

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
        # Close up the filled slots, so that a word's history is the two places before it. The
        # others all write a zero to place 0.
        rank = filled.cumsum(0)
        both = torch.stack([word, token]) * filled
        words, tokens = both.new_zeros((2, len(rank) + 1)).index_copy_(1, rank * filled, both)

        # Each word is scored with its history, and a child's guesses are taken back.
        place = rows(rank, scored)
        history = rows(words, place - 1), rows(words, place - 2)
        real = torch.stack([rows(word, scored), rows(token, scored), *history])
        led = rows(word, guessed - 1) * (rows(column, guessed) == SECOND)
        guess = torch.stack([rows(word, guessed), rows(token, guessed), led, 0 * led])
        asked = torch.cat([real, guess], 1)
        units = (layers.log_probs(source, asked, at_once) * _UNITS).round_().int()
        gained, lost = (units * (asked[0] >= UNKNOWN)).split([len(scored), len(guessed)])
        sums = units.new_zeros(len(candidates)).index_add_(0, rows(owner, scored), gained)
        sums = sums.index_add_(0, rows(owner, guessed), -lost)
        values = rows(refunds, candidates[:, RULE]) + sums / _UNITS

        bounds = rows(rank, blanks)  # the place of the first blank before each candidate
        first, last = bounds[:-1] + 2, bounds[1:] - 1
        starts = (rows(side, place) for place in (first, first + 1) for side in (words, tokens))
        ends = rows(words, last - 1), rows(words, last)
        stretch = (candidates[:, CELL] % stride - 1).clamp(min=0)
        return values[:, None], torch.stack([*starts, *ends, stretch], 1).int()

    return score
