"""The PyTorch side of an orientation model. A model of your own subclasses this."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor, nn

from hpbgpu.neural.row_sums import row_sums
from hpbgpu.neural.weights import arrays_of, load_arrays, pad

# The last three are here for programs that import them from this module.
__all__ = ["OrientationNetwork", "Spans", "span_context", "arrays_of", "load_arrays", "pad"]  # noqa: RUF022


class Spans(NamedTuple):
    """A batch of `n` spans. Word id 0 is a word that can't be seen."""

    source: Tensor  # (n, 4) int64 word ids: first, last, the word before, the word after
    target: Tensor  # (n, 4) int64, likewise
    length: Tensor  # (n,) int64: source words
    context: Tensor | None  # (n, size), from `encode`


class OrientationNetwork(nn.Module):
    """Made with the two vocabulary sizes, and then any settings of its own."""

    def __init__(self, source_words: int, target_words: int) -> None:
        super().__init__()

    def forward(self, spans: Spans) -> Tensor:
        """Logits, (n, 2, 3): left and right, by monotone, swap and discontinuous."""
        raise NotImplementedError

    def encode(self, sentences: Tensor) -> Tensor | None:
        """Optional. Reads whole source sentences, once for each batch.

        `sentences` is (batch, tokens), with both marks, padded with 0. Return (batch, tokens,
        4, size): what each token adds to a span's context as its first word, its last, the
        word before it and the word after it.
        """
        return None

    def finish(self) -> None:
        """Optional. Called once, after training and before the weights are saved."""


def span_context(network: OrientationNetwork, sentences: Tensor, places: Tensor) -> Tensor | None:
    """Sum the encoder's vectors at `places`, (spans, 4) positions in the padded sentences."""
    encoded = network.encode(sentences)
    if encoded is None:
        return None
    roles = torch.arange(4, device=places.device)
    return row_sums(encoded.flatten(0, 2), places * 4 + roles)
