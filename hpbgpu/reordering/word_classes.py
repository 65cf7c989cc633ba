"""Word classes from the company that words keep: k-means over their neighbours' counts."""

from __future__ import annotations

import numpy as np

from hpbgpu.core.arrays import Array
from hpbgpu.text.vocabulary import RESERVED

_NEIGHBOURS = 150  # the commonest words, which describe all others
_ITERATIONS = 8


def word_classes(text: Array, words: int, classes: int) -> Array:
    """A class for each word id, below `RESERVED + classes`. Reserved ids are their own."""
    counts = np.bincount(text, minlength=words)
    by_count = np.argsort(-counts, kind="stable")
    column = np.minimum(np.argsort(by_count), _NEIGHBOURS)
    profile = np.zeros((words, 2, _NEIGHBOURS + 1), np.float32)
    np.add.at(profile[:, 0], (text[1:], column[text[:-1]]), 1)
    np.add.at(profile[:, 1], (text[:-1], column[text[1:]]), 1)
    points = _unit(np.sqrt(profile.reshape(words, -1)))

    # Seeds come from all frequencies, and frequent words pull only a little harder.
    ranks = np.geomspace(1, np.count_nonzero(counts), classes).astype(np.int64) + np.arange(classes)
    centres, weights = points[by_count[ranks % words]], np.log1p(counts, dtype=np.float32)
    for _ in range(_ITERATIONS):
        nearest = (points @ centres.T).argmax(1)
        centres = _unit(((nearest == np.arange(classes)[:, None]) * weights) @ points)
    return np.concatenate([np.arange(RESERVED), RESERVED + nearest[RESERVED:]])


def _unit(vectors: Array) -> Array:
    return vectors / np.maximum(np.linalg.norm(vectors, axis=1, keepdims=True), 1e-9)
