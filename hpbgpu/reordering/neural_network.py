"""`reordering=neural`: a network over a contextual source encoder and the target words.

Its first layer is a sum of one vector for the source span and one for each target word, so
decoding computes the first once a span and the others once a model.
"""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor, nn

from hpbgpu.core.arrays import Array, check_array
from hpbgpu.core.transfer import rows
from hpbgpu.reordering.network import OrientationNetwork, Spans
from hpbgpu.reordering.word_classes import word_classes
from hpbgpu.text.vocabulary import BLANK, RESERVED

LONGEST = 10  # longer spans share this one's length vector
FEWEST_OCCURRENCES = 3  # a rarer word is known only by its class


def word_rows(text: Array, words: int, classes: int) -> tuple[Array, Array]:
    """Each word's embedding row, and each row's class. The first rows are the classes."""
    word_class, shared = word_classes(text, words, classes), RESERVED + classes
    frequent = (
        np.flatnonzero(np.bincount(text, minlength=words)[RESERVED:] >= FEWEST_OCCURRENCES)
        + RESERVED
    )
    row = word_class.copy()
    row[frequent] = shared + np.arange(len(frequent))
    return row, np.concatenate([np.arange(shared), word_class[frequent]])


def ranked_rows(text: Array, words: int, classes: int) -> tuple[Array, Array]:
    """`word_rows`, with the rows that are commonest in the text first."""
    row, row_class = word_rows(text, words, classes)
    order = np.argsort(-np.bincount(row[text], minlength=len(row_class)), kind="stable")
    return np.argsort(order)[row], row_class[order]


class Words(nn.Module):
    """A word's vector is its own plus its class's."""

    def __init__(self, row: Array, row_class: Array, size: int) -> None:
        super().__init__()
        self.row, self.row_class = (nn.Buffer(torch.tensor(a)) for a in (row, row_class))
        self.own = nn.Parameter(0.05 * torch.randn(len(row_class), size))
        self.shared = nn.Parameter(0.3 * torch.randn(int(row_class.max()) + 1, size))

    def of_rows(self, row: Tensor) -> Tensor:
        return rows(self.own, row) + rows(self.shared, rows(self.row_class, row))

    def table(self) -> Tensor:
        """Every row's vector."""
        return self.own + rows(self.shared, self.row_class)

    def forward(self, words: Tensor) -> Tensor:
        return self.of_rows(rows(self.row, words))


def drop(vectors: Tensor, share: float) -> Tensor:
    """One mask along the second axis, which is far cheaper to draw than one for each entry."""
    mask = vectors.new_ones((len(vectors), 1, vectors.shape[2]))
    return vectors * nn.functional.dropout(mask, share)


def read_both_ways(
    rightward: nn.LSTM, leftward: nn.LSTM, sentences: Tensor, words: Tensor
) -> Tensor:
    """Both states at each token of the padded `sentences`, whose vectors are `words`."""
    # Each sentence is mirrored within its own length, so padding never reaches a word.
    batch, width = sentences.shape
    place = torch.arange(width, device=sentences.device)
    mirrored = ((sentences != BLANK).sum(1, keepdim=True) - 1 - place) % width
    mirrored = mirrored + width * torch.arange(batch, device=sentences.device)[:, None]
    back = rows(leftward(rows(words.flatten(0, 1), mirrored))[0].flatten(0, 1), mirrored)
    return torch.cat([rightward(words)[0], back], 2)


def stored_rows(arrays: dict[str, Array], name: str, words: int) -> tuple[Array, Array]:
    """What `word_rows` gave the saved `Words` of this name, checked."""
    row, row_class = arrays[f"{name}.row"], arrays[f"{name}.row_class"]
    check_array("word rows", row, np.int64, (words,), (0, len(row_class)))
    check_array("word classes", row_class, np.int64, (None,), (0, len(row_class)))
    return row, row_class


class NeuralNetwork(OrientationNetwork):
    def __init__(
        self,
        source: tuple[Array, Array],
        target: tuple[Array, Array],
        embedding: int,
        hidden: int,
        dropout: float = 0.0,
    ) -> None:
        """`source` and `target` come from `word_rows`."""
        super().__init__(len(source[0]), len(target[0]))
        self.source, self.target = Words(*source, embedding), Words(*target, embedding)
        self.rightward, self.leftward = (
            nn.LSTM(embedding, hidden, batch_first=True) for _ in range(2)
        )
        self.source_roles = nn.Linear(2 * hidden + embedding, 4 * hidden)
        self.target_roles = nn.Linear(embedding, 4 * hidden, bias=False)
        self.lengths = nn.Parameter(torch.zeros(LONGEST + 1, hidden))
        self.output = nn.Linear(hidden, 6)
        self.dropout = dropout
        self.target_vectors: Tensor | None = None

    def _drop(self, vectors: Tensor) -> Tensor:
        return drop(vectors, self.dropout) if self.training else vectors

    def encode(self, sentences: Tensor) -> Tensor:
        words = self._drop(self.source(sentences))
        states = self._drop(read_both_ways(self.rightward, self.leftward, sentences, words))
        return self.source_roles(torch.cat([states, words], 2)).view(*sentences.shape, 4, -1)

    def source_part(self, spans: Spans) -> Tensor:
        assert spans.context is not None
        return spans.context + rows(self.lengths, spans.length.clamp(max=LONGEST))

    def precompute(self) -> Tensor:
        """Fix the target words' share of the first layer: (rows, 4 slots, hidden)."""
        self.target_vectors = self.target_roles(self.target.table()).unflatten(1, (4, -1))
        return self.target_vectors

    def forward(self, spans: Spans) -> Tensor:
        if self.target_vectors is not None:
            slots = 4 * rows(self.target.row, spans.target) + torch.arange(
                4, device=spans.target.device
            )
            target = nn.functional.embedding_bag(
                slots, self.target_vectors.flatten(0, 1), mode="sum"
            )
        else:
            weight = self.target_roles.weight.view(4, -1, self.target_roles.in_features)
            target = self._drop(self.target(spans.target)).flatten(1) @ weight.transpose(
                1, 2
            ).flatten(0, 1)
        return self.output((self.source_part(spans) + target).relu()).view(-1, 2, 3)
