"""The trained joint model, as decoding reads it."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hpbgpu.core.arrays import Array, check_array, require
from hpbgpu.core.halves import as_bits, as_floats, check_weights, halved
from hpbgpu.core.jit import summing_kernel
from hpbgpu.text.vocabulary import RESERVED

_TABLES = "source_vectors", "history", "output"


class Layers(NamedTuple):
    """The first layer is a sum: a vector for the source token, and one for each word before.

    The network is self-normalised, so a word's logit stands for its natural log probability.
    Reserved words are their own rows.
    """

    source_row: Array  # (source words,) int64
    target_row: Array  # (target words,) int64
    source_vectors: Array  # (source rows, embedding)
    source_weights: Array  # (hidden, window × embedding)
    bias: Array  # (hidden,)
    history: Array  # (target rows, 2, hidden): as the last word, and as the one before that
    output: Array  # (target rows, hidden)
    output_bias: Array  # (target rows,)

    @property
    def reach(self) -> int:
        return int(self.source_weights.shape[1] // self.source_vectors.shape[1] // 2)

    def stored(self) -> Layers:
        """With the tables of rows in half precision."""
        return self._replace(**halved({name: getattr(self, name) for name in _TABLES}))

    def for_kernels(self) -> Layers:
        return self._replace(**{name: as_bits(getattr(self, name)) for name in _TABLES})

    def source_part(self, windows: Array) -> Array:
        """(tokens, hidden): the share of the first layer that each token's window has."""
        # NumPy widens halves slowly, so each row is widened once.
        rows, places = np.unique(self.source_row[windows].ravel(), return_inverse=True)
        vectors = as_floats(self.source_vectors)[rows].astype(np.float32)
        inputs = vectors.take(places, axis=0).reshape(len(windows), -1)
        part = np.empty((len(windows), len(self.bias)), np.float32)
        _multiply(inputs, self.source_weights, self.bias, part)
        return part

    def check(self, source_words: int, target_words: int) -> None:
        check_weights("joint vectors", as_floats(self.source_vectors), (None, None))
        check_weights("joint outputs", as_floats(self.output), (None, None))
        (sources, embedding), (targets, hidden) = self.source_vectors.shape, self.output.shape
        check_array("joint rows", self.source_row, np.int64, (source_words,), (0, sources))
        check_array("joint rows", self.target_row, np.int64, (target_words,), (0, targets))
        check_array("joint weights", self.source_weights, np.float32, (hidden, None))
        require(embedding > 0 and targets >= RESERVED, "the joint model is empty")
        inputs = (2 * self.reach + 1) * embedding
        require(self.source_weights.shape[1] == inputs, "the joint model's window is cut off")
        check_array("joint bias", self.bias, np.float32, (hidden,))
        check_weights("joint history", as_floats(self.history), (targets, 2, hidden))
        check_array("joint output bias", self.output_bias, np.float32, (targets,))


@summing_kernel
def _multiply(inputs: Array, weights: Array, bias: Array, part: Array) -> None:
    """Write `inputs @ weights.T + bias` to `part`.

    BLAS would start threads of its own, and its rounding depends on the size of the batch.
    """
    last = len(inputs) - 1
    for token in range(0, len(inputs), 4):  # four at a time, to read the weights less often
        second, third, fourth = min(token + 1, last), min(token + 2, last), min(token + 3, last)
        for unit in range(len(bias)):
            one = two = three = four = bias[unit]
            for column in range(inputs.shape[1]):
                weight = weights[unit, column]
                one += inputs[token, column] * weight
                two += inputs[second, column] * weight
                three += inputs[third, column] * weight
                four += inputs[fourth, column] * weight
            part[token, unit], part[second, unit] = one, two
            part[third, unit], part[fourth, unit] = three, four
