"""The joint model's tensor scorer.

All candidates' symbols are laid end to end. A word takes one place, and a child up to four: its
first two words and its last two. So a word's history is always the two places before it.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from hpbgpu.core.fusion import fused
from hpbgpu.core.halves import as_floats
from hpbgpu.core.transfer import rows
from hpbgpu.features.joint.layers import Layers
from hpbgpu.features.joint.symbols import FIRST, FIRST_TOKEN, STRETCH
from hpbgpu.search.contract import CELL, FIRST_CHILD, RULE, TensorScorer
from hpbgpu.search.stack.contract import LABEL_BITS
from hpbgpu.text.vocabulary import BLANK, UNKNOWN

_AT_ONCE = 2**12  # words on a CPU; it bounds the memory of the hidden layers
# To a natural log. A GPU adds in any order, and only sums of integers don't depend on it.
_UNITS = 2.0**18


class TensorLayers(NamedTuple):
    source_vectors: Tensor
    source_weights: Tensor
    bias: Tensor
    history: Tensor  # (target rows × 2, hidden)
    output: Tensor
    output_bias: Tensor

    @classmethod
    def of(cls, layers: Layers, device: torch.device) -> TensorLayers:
        layers = layers._replace(history=layers.history.reshape(-1, len(layers.bias)))
        arrays = (as_floats(getattr(layers, name)) for name in cls._fields)
        return cls(*(torch.from_numpy(array).to(device).float() for array in arrays))

    def source_part(self, windows: Tensor) -> Tensor:
        """The twin of `Layers.source_part`, from the rows of the windows' words."""
        inputs = rows(self.source_vectors, windows).flatten(1)
        return torch.nn.functional.linear(inputs, self.source_weights, self.bias)


class TensorWork(NamedTuple):
    """As in `scoring.Work`."""

    source: Tensor
    symbols: Tensor
    offsets: Tensor
    refunds: Tensor  # each rule's starting value
    paths: Tensor


@fused
def _log_probs(layers: TensorLayers, source: Tensor, asked: Tensor) -> Tensor:
    """`asked` is (n, 4): word, source token, the last word, and the one before that."""
    word, token, last, before = asked.unbind(1)
    hidden = rows(source, token).add_(rows(layers.history, 2 * last))
    hidden = hidden.add_(rows(layers.history, 2 * before + 1)).relu_()
    return hidden.mul_(rows(layers.output, word)).sum(1) + rows(layers.output_bias, word)


def make_scorer(layers: TensorLayers, work: TensorWork, stride: int, scale: int) -> TensorScorer:
    """The joint model's tensor scorer. `scale` is the transfer's."""

    def items_of(candidates: Tensor, states: Tensor, owner: Tensor, starts: Tensor) -> Tensor:
        """Each symbol as a state: a child's own, or that of one word. Its STRETCH marks a child."""
        shifts = rows(work.offsets, candidates[:, RULE]) - starts
        row = rows(shifts, owner).add_(torch.arange(len(owner), device=owner.device))
        (word, place, passed), own = rows(work.symbols, row).unbind(1), rows(candidates, owner)
        children, cell = own[:, FIRST_CHILD:CELL], own[:, CELL]
        if len(work.paths):
            token = rows(work.paths.flatten(), (cell >> LABEL_BITS) * work.paths.shape[1] + place)
        else:
            one, two = rows(states[:, STRETCH], children).unbind(1)
            token = cell // stride + place + (passed & 1) * one + (passed >> 1) * two
        items = rows(states, children[:, 0] * (word == -1) + children[:, 1] * (word == -2))
        items[:, FIRST] += word.clamp(min=0)
        items[:, FIRST_TOKEN] += token * (word >= UNKNOWN)
        items[:, STRETCH] = word < 0
        return items

    def score(
        candidates: Tensor, states: Tensor, owner: Tensor, parent: Tensor
    ) -> tuple[Tensor, Tensor]:
        """`owner` is each symbol's candidate, and `parent` each child's."""
        numbers = torch.arange(max(len(candidates), len(parent), 3) + 1, device=owner.device)
        bounds = torch.searchsorted(owner, numbers[: len(candidates) + 1])
        items = items_of(candidates, states, owner, bounds[:-1])
        first, first_token, second, second_token, last_but_one, last, is_child = items.unbind(1)

        # Two blanks come before each candidate. Places that an item lacks add zeros to the next.
        is_long, nothing = second != BLANK, torch.zeros_like(first)
        taken = torch.nn.functional.pad(((first != BLANK) + 3 * is_long).cumsum(0), (1, 0))
        place = taken[:-1] + 2 * owner  # of the item's history, two before its own
        laid = torch.stack([first, second, last_but_one, last * is_long, first_token, second_token])
        text = items.new_zeros((2, 4 * len(owner) + 2 * len(candidates) + 6))
        places, (words, tokens) = (place + numbers[:4, None] + 2).flatten(), text
        words.index_add_(0, places, laid[:4].flatten())
        tokens.index_add_(0, places[: 2 * len(owner)], laid[4:].flatten())

        # Each item's first word is scored with its history. So is a child's second, and its
        # guesses at both are taken back.
        before, previous = rows(words, place), rows(words[1:], place)
        child = torch.searchsorted(is_child.cumsum(0), numbers[1 : len(parent) + 1])
        later = torch.stack(
            [
                *(second, second_token, first, previous),
                *(first, first_token, nothing, nothing),
                *(second, second_token, first, nothing),
            ],
            1,
        )
        firsts = torch.stack([first, first_token, previous, before], 1)
        asked = torch.cat([firsts, rows(later, child).view(-1, 4)])
        found = [_log_probs(layers, work.source, some) for some in asked.split(_AT_ONCE * scale)]
        units = (torch.cat(found) * _UNITS).round_().int() * (asked[:, 0] >= UNKNOWN)
        real, guessed, led = units[len(owner) :].view(-1, 3).unbind(1)
        sums = units.new_zeros(len(candidates)).index_add_(0, owner, units[: len(owner)])
        sums.index_add_(0, parent, real - guessed - led)
        values = rows(work.refunds, candidates[:, RULE]) + sums / _UNITS

        blanks = rows(taken, bounds) + 2 * numbers[: len(candidates) + 1]  # before each candidate
        starts = rows(text.T, blanks[:-1, None] + 2 + numbers[:2]).flatten(1)
        ends = rows(words, blanks[1:, None] - 2 + numbers[:2])
        stretch = (candidates[:, CELL:] % stride - 1).clamp_(min=0)
        return values[:, None], torch.cat([starts, ends, stretch], 1)

    return score
