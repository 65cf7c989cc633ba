"""The network of `reordering=span`: it reads a source sentence, and judges each of its spans."""

from __future__ import annotations

import torch
from torch import Tensor, nn

from hpbgpu.core.arrays import Array
from hpbgpu.neural.row_sums import row_sums
from hpbgpu.neural.words import Words, drop, read_both_ways
from hpbgpu.reordering.span.layers import OUTPUTS, WIDEST


class SpanNetwork(nn.Module):
    def __init__(
        self, source: tuple[Array, Array], embedding: int, hidden: int, dropout: float = 0.0
    ) -> None:
        """`source` comes from `word_rows`."""
        super().__init__()
        self.source = Words(*source, embedding)
        self.rightward, self.leftward = (
            nn.LSTM(embedding, hidden, batch_first=True) for _ in range(2)
        )
        self.ends = nn.Linear(2 * hidden + embedding, 2 * hidden)
        self.widths = nn.Parameter(torch.zeros(WIDEST, hidden))
        self.output = nn.Linear(hidden, OUTPUTS)
        self.dropout = dropout

    def _drop(self, vectors: Tensor) -> Tensor:
        return drop(vectors, self.dropout) if self.training else vectors

    def forward(self, sentences: Tensor, first: Tensor, last: Tensor) -> Tensor:
        """(spans, OUTPUTS) logits. `sentences` is (batch, tokens), with both marks, padded with
        0. `first` and `last` are each span's edge words, as places in it once flattened."""
        words = self._drop(self.source(sentences))
        states = self._drop(read_both_ways(self.rightward, self.leftward, sentences, words))
        ends = self.ends(torch.cat([states, words], 2)).view(2 * sentences.numel(), -1)
        widths = self.widths, (last - first).clamp(max=WIDEST - 1)[:, None]
        hidden = row_sums(ends, torch.stack([2 * first, 2 * last + 1], 1), widths)
        logits: Tensor = self.output(hidden.relu())
        return logits.float()
