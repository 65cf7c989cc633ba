"""A small attention model of one sentence given another.

It is shaped for little text and a CPU. The decoder's two layers each run over all words before
their attention does, so no step waits for another's context. Rare words are known by their
class, and the softmax has two levels, so that most words cost only its small head.
"""

from __future__ import annotations

from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from hpbgpu.core.arrays import Array, Ragged
from hpbgpu.core.transfer import rows
from hpbgpu.neural.weights import pad
from hpbgpu.neural.words import Words, drop, read_both_ways
from hpbgpu.text.vocabulary import BEGIN, BLANK

_BANDS = 400, 2000  # rows, commonest first, at which the softmax's head and first tail end
_MASKED = -1e4


class Memory(NamedTuple):
    """Encoded sentences."""

    keys: Tensor  # (sentences, tokens, 2 layers × hidden)
    values: Tensor  # (sentences, tokens, hidden)
    mask: Tensor  # (sentences, 1, tokens): 0, or very low at padding


class Predictions(NamedTuple):
    """Which state predicts which row, sorted by the host so that the device need not."""

    states: Array
    head: Array  # the row, or for a rarer one its band's place after the head's rows
    tails: list[tuple[Array, Array]]  # for each band: its predictions, and their rows inside it


class SequenceNetwork(nn.Module):
    def __init__(
        self,
        given: tuple[Array, Array],
        predicted: tuple[Array, Array],
        hidden: int,
        dropout: float = 0.0,
    ) -> None:
        """`given` and `predicted` come from `word_rows`; the latter's commonest come first."""
        super().__init__()
        self.given, self.predicted = Words(*given, hidden), Words(*predicted, hidden)
        self._row, size = predicted[0], len(predicted[1])
        self._bands = [*(end for end in _BANDS if end < size), size]
        self.rightward, self.leftward, self.lower, self.upper = (
            nn.LSTM(hidden, units, batch_first=True)
            for units in (hidden // 2, hidden // 2, hidden, hidden)
        )
        self.memory = nn.Linear(hidden // 2 * 2, 3 * hidden)
        self.norms = nn.ModuleList(nn.LayerNorm(hidden) for _ in range(3))
        self.output = nn.Linear(3 * hidden, hidden)
        self.bias = nn.Parameter(torch.zeros(size))
        self.tails = nn.Parameter(torch.zeros(len(self._bands) - 1, hidden))
        self.dropout = dropout

    def _drop(self, vectors: Tensor) -> Tensor:
        return drop(vectors, self.dropout) if self.training else vectors

    def encode(self, sentences: Tensor) -> Memory:
        """`sentences` is (batch, tokens), with both marks, padded with 0."""
        words = self._drop(self.given(sentences))
        states = self._drop(read_both_ways(self.rightward, self.leftward, sentences, words))
        keys, values = self.memory(states).split([2 * words.shape[2], words.shape[2]], 2)
        return Memory(keys, values + words, (sentences == BLANK)[:, None] * _MASKED)

    def decode(
        self,
        history: Tensor,
        recur: Callable[[nn.LSTM, Tensor], Tensor],
        attend: Callable[[int, Tensor], Tensor],
    ) -> Tensor:
        """A state after each word of `history`. The two functions know how its words are laid
        out: one runs a layer along them, and the other gives a layer's context for each."""
        words = self._drop(self.predicted(history))
        lower = recur(self.lower, words)
        mixed = self._drop(self.norms[0](lower + attend(0, lower) + words))
        upper = recur(self.upper, mixed)
        context = self.norms[1](attend(1, upper + lower))
        joined = self._drop(torch.cat([upper, context, mixed], -1))
        state: Tensor = self.norms[2](self.output(joined).tanh() + 0.3 * context)
        return state

    def forward(self, sentences: Tensor, history: Tensor) -> tuple[Tensor, list[Tensor]]:
        """For padded pairs: the states, flattened, and each layer's attention."""
        memory, attention = self.encode(sentences), []

        def attend(layer: int, queries: Tensor) -> Tensor:
            attention.append(attention_of(memory, layer, queries))
            return attention[-1] @ memory.values

        states = self.decode(history, lambda layer, inputs: layer(inputs)[0], attend)
        return states.flatten(0, 1), attention

    def padded(self, given: Ragged, predicted: Ragged) -> tuple[Array, Array, Predictions]:
        """From pairs with marks: the arguments of `forward`, and what its states predict."""
        (matrix, places), words = pad(predicted), np.flatnonzero(predicted.values != BEGIN)
        states = places - predicted.owners() - 1  # in a matrix without its last column
        history = np.ascontiguousarray(matrix[:, :-1])
        return pad(given)[0], history, self.plan(states[words], predicted.values[words])

    def plan(self, states: Array, words: Array) -> Predictions:
        row = self._row[words]
        band = np.searchsorted(self._bands, row, side="right")
        members = [np.flatnonzero(band == number) for number in range(1, len(self._bands))]
        tails = [
            (in_band, row[in_band] - start)
            for in_band, start in zip(members, self._bands, strict=False)
        ]
        return Predictions(states, np.where(band, self._bands[0] + band - 1, row), tails)

    def log_probs(
        self, states: Tensor, plan: Predictions, upload: Callable[[Array], Tensor]
    ) -> Tensor:
        """The natural log probability of each prediction."""
        table = self.predicted.table()
        states, head = rows(states, upload(plan.states)) * 0.5, slice(self._bands[0])
        weights = torch.cat([table[head], self.tails])
        bias = nn.functional.pad(self.bias[head], (0, len(self.tails)))
        found = _chosen(states, weights, bias, upload(plan.head))
        for (in_band, row), (start, end) in zip(plan.tails, pairwise(self._bands), strict=True):
            members, band = upload(in_band), slice(start, end)
            rare = _chosen(rows(states, members), table[band], self.bias[band], upload(row))
            found = found.index_add(0, members, rare)
        return found


def attention_of(memory: Memory, layer: int, queries: Tensor) -> Tensor:
    """(sentences, queries, tokens) weights."""
    keys = memory.keys.chunk(2, 2)[layer]
    return torch.baddbmm(memory.mask, queries, keys.transpose(1, 2)).softmax(2)


def _chosen(states: Tensor, weights: Tensor, bias: Tensor, wanted: Tensor) -> Tensor:
    logits = nn.functional.linear(states, weights, bias)
    return -nn.functional.cross_entropy(logits, wanted, reduction="none")
