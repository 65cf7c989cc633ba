"""Word vectors that rare words share with their class, and reading a sentence both ways."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor, nn

from hpbgpu.core.arrays import Array
from hpbgpu.core.hashing import group
from hpbgpu.core.streaming.workspace import IN_MEMORY, occurrences
from hpbgpu.core.transfer import rows
from hpbgpu.neural.both_ways import both_ways
from hpbgpu.neural.row_sums import row_sums
from hpbgpu.neural.word_classes import MOST_ROWS, word_classes
from hpbgpu.text.vocabulary import BLANK, RESERVED

FEWEST_OCCURRENCES = 3  # a rarer word is known only by its class
_SMALL_LSTM = 128  # past this size, PyTorch's products over a whole batch win


def word_rows(text: Array, words: int, classes: int) -> tuple[Array, Array]:
    """Each word's embedding row, and each row's class. The first rows are the classes."""
    word_class, shared = word_classes(text, words, classes), RESERVED + classes
    counts = occurrences(text, IN_MEMORY, words)[RESERVED:]
    commonest = np.sort(np.argsort(-counts, kind="stable")[:MOST_ROWS])
    frequent = commonest[counts[commonest] >= FEWEST_OCCURRENCES] + RESERVED
    row = word_class.copy()
    row[frequent] = shared + np.arange(len(frequent))
    return row, np.concatenate([np.arange(shared), word_class[frequent]])


def ranked_rows(text: Array, words: int, classes: int) -> tuple[Array, Array]:
    """`word_rows`, with the rows that are commonest in the text first."""
    row, row_class = word_rows(text, words, classes)
    order = np.argsort(
        -np.bincount(row, occurrences(text, IN_MEMORY, words), len(row_class)), kind="stable"
    )
    return np.argsort(order)[row], row_class[order]


class Words(nn.Module):
    """A word's vector is its own plus its class's."""

    def __init__(self, row: Array, row_class: Array, size: int) -> None:
        super().__init__()
        self.row, self.row_class = (nn.Buffer(torch.tensor(a)) for a in (row, row_class))
        self.own = nn.Parameter(0.05 * torch.randn(len(row_class), size))
        self.shared = nn.Parameter(0.3 * torch.randn(int(row_class.max()) + 1, size))

    def of_rows(self, row: Tensor) -> Tensor:
        row = row[..., None]
        return row_sums(self.own, row, (self.shared, rows(self.row_class, row)))

    def summed_products(self, given: Tensor, weights: Tensor, dropout: float = 0.0) -> Tensor:
        """For (n, places) words on a CPU, the sum of each one's vector times its place's weights.

        `weights` is (places * outputs, size). A minibatch repeats its words, so each is dropped
        out and multiplied only once.
        """
        asked, places = self.row.numpy()[given.numpy().ravel()], given.shape[1]
        number, first = group(asked)
        vectors = drop(self.of_rows(torch.from_numpy(asked[first]))[:, None], dropout)[:, 0]
        products = nn.functional.linear(vectors, weights).view(-1, len(weights) // places)
        index = number.reshape(given.shape) * places + np.arange(places)
        return row_sums(products, torch.from_numpy(index))

    def table(self) -> Tensor:
        """Every row's vector."""
        return self.own + rows(self.shared, self.row_class)

    def forward(self, words: Tensor) -> Tensor:
        return self.of_rows(rows(self.row, words))


def drop(vectors: Tensor, share: float) -> Tensor:
    """One mask along the second axis, which is far cheaper to draw than one for each entry."""
    if not share:
        return vectors
    mask = vectors.new_ones((len(vectors), 1, vectors.shape[2]))
    return vectors * nn.functional.dropout(mask, share)


def read_both_ways(
    rightward: nn.LSTM, leftward: nn.LSTM, sentences: Tensor, words: Tensor
) -> Tensor:
    """Both states at each token of the padded `sentences`, whose vectors are `words`."""
    if words.device.type == "cpu" and words.requires_grad and rightward.hidden_size <= _SMALL_LSTM:
        return both_ways(rightward, leftward, (sentences != BLANK).sum(1), words)
    # Each sentence is mirrored within its own length, so padding never reaches a word.
    batch, width = sentences.shape
    place = torch.arange(width, device=sentences.device)
    mirrored = ((sentences != BLANK).sum(1, keepdim=True) - 1 - place) % width
    mirrored = mirrored + width * torch.arange(batch, device=sentences.device)[:, None]
    back = rows(leftward(rows(words.flatten(0, 1), mirrored))[0].flatten(0, 1), mirrored)
    return torch.cat([rightward(words)[0], back], 2)
