"""The sentence encoder of `words.py` on a CPU, from its stored weights and without PyTorch.

Every product is taken one token at a time, so a sentence's vectors don't depend on its batch.
"""

from __future__ import annotations

from itertools import pairwise

import numpy as np

from hpbgpu.core.arrays import Array, Ragged, check_array, require
from hpbgpu.core.halves import check_weights
from hpbgpu.neural.recurrence import affine, lstm

_DIRECTIONS = "rightward", "leftward"


def mapped_weights(arrays: dict[str, Array], name: str, *shape: int | None) -> Array:
    """One of a saved network's tensors, checked, in its own precision. None is any size but 0."""
    require(name in arrays and arrays[name].size > 0, f"its network has no {name}")
    check_weights(f"its network's {name}", arrays[name], shape)
    return arrays[name]


def stored_weights(arrays: dict[str, Array], name: str, *shape: int | None) -> Array:
    """`mapped_weights` in float32, for all but the tables of words."""
    return mapped_weights(arrays, name, *shape).astype(np.float32, copy=False)


def stored_rows(arrays: dict[str, Array], name: str, words: int) -> tuple[Array, Array]:
    """What `word_rows` gave the saved `Words` of this name, checked."""
    row, row_class = arrays[f"{name}.row"], arrays[f"{name}.row_class"]
    check_array("word rows", row, np.int64, (words,), (0, len(row_class)))
    check_array("word classes", row_class, np.int64, (None,), (0, len(row_class)))
    return row, row_class


class WordVectors:
    """The twin of the saved `Words` of this name."""

    def __init__(self, arrays: dict[str, Array], name: str, words: int) -> None:
        self.row, self.row_class = stored_rows(arrays, name, words)
        self._by_row = mapped_weights(arrays, f"{name}.own", len(self.row_class), None)
        self.size = self._by_row.shape[1]
        classes = int(self.row_class.max()) + 1
        self._by_class = stored_weights(arrays, f"{name}.shared", classes, self.size)

    def of_rows(self, rows: Array) -> Array:
        return self._by_row[rows] + self._by_class[self.row_class[rows]]


class Encoder:
    """Word vectors, an LSTM in each direction, and a linear layer over all three.

    That layer, named `projection`, gives a token one vector for each of its `roles` in a span.
    """

    def __init__(self, arrays: dict[str, Array], words: int, projection: str, roles: int) -> None:
        self.words = WordVectors(arrays, "source", words)
        self.hidden = hidden = stored_weights(arrays, "rightward.weight_hh_l0", None, None).shape[1]

        def both(name: str, *columns: int) -> Array:
            names = (f"{side}.{name}_l0" for side in _DIRECTIONS)
            return np.stack([stored_weights(arrays, each, 4 * hidden, *columns) for each in names])

        self._inputs = np.concatenate(both("weight_ih", self.words.size)).T.copy()
        self._input_bias = (both("bias_ih") + both("bias_hh")).reshape(-1)
        self._recurrent = both("weight_hh", hidden).transpose(0, 2, 1).copy()
        shape = roles * hidden, 2 * hidden + self.words.size
        self._projection = stored_weights(arrays, f"{projection}.weight", *shape).T.copy()
        self._bias = stored_weights(arrays, f"{projection}.bias", roles * hidden).copy()

    def encode(self, sentences: Ragged) -> Array:
        """(tokens, roles, hidden), for sentences between their marks."""
        vectors = self.words.of_rows(self.words.row[sentences.values])
        gates = affine(vectors, self._inputs, self._input_bias).reshape(len(vectors), 2, -1)
        bounds = pairwise(sentences.offsets.tolist())
        states = np.concatenate([lstm(gates[start:end], self._recurrent) for start, end in bounds])
        encoded = affine(np.concatenate([states, vectors], 1), self._projection, self._bias)
        return encoded.reshape(len(vectors), -1, self.hidden)
