"""Logistic regression over a line's clues, for the choices of style that a corpus mixes."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence

import numpy as np

from hpbgpu.core.arrays import Array
from hpbgpu.text.vocabulary import Vocabulary

_LEAST_LINES, _LEAST_WEIGHT, _ROUNDS = 3, 0.05, 150


def clue_weights(
    lines: Sequence[Sequence[str]], answers: Array, prior: Array | float, penalty: float
) -> dict[str, float]:
    """What each clue adds to the log odds `prior` of a yes. `penalty` is on the squared weights."""
    counts, names = Counter(clue for found in lines for clue in found), Vocabulary()
    common = [[clue for clue in found if counts[clue] >= _LEAST_LINES] for found in lines]
    table = names.encode(common, grow=True)
    rows, columns = table.owners(), table.values
    weights, squares = np.zeros(len(names)), np.full(len(names), 1e-6)
    for _ in range(_ROUNDS):  # AdaGrad
        odds = prior + np.bincount(rows, weights[columns], len(lines))
        errors = 0.5 * (1 + np.tanh(odds / 2)) - answers
        gradient = np.bincount(columns, errors[rows], len(names)) + penalty * weights
        squares += gradient**2
        weights -= 0.5 * gradient / np.sqrt(squares)
    rounded = zip(names.words, weights.round(2).tolist(), strict=True)
    return {name: weight for name, weight in rounded if abs(weight) >= _LEAST_WEIGHT}
