"""From the orders of nested spans to arcs between sets of covered words.

Each word has a random key, and a set is the sum of its words' keys. The keys' top bits count
words, so a set sorts after its subsets.
"""

from __future__ import annotations

from functools import cache
from typing import NamedTuple

import numpy as np

from hpbgpu.core.arrays import Array
from hpbgpu.core.jit import Number, inline, kernel

_NONE = -1
_NEGLIGIBLE = 1e-20  # so that no arc has probability 0


class Choices(NamedTuple):
    """A cell's rows are its segmentations, and each row has some orders."""

    cells: Array  # those with rows, the sentence first and each before the ones inside it
    rows: Array  # (cells + 1,): where each cell's rows start
    probs: Array  # (rows * orders,); a cell's add up to 1
    offsets: Array  # (rows + 1,) into the parts
    orders: Array  # (orders, parts)
    words: Array  # (parts,)
    inner: Array  # (parts,): the part's cell, or negative for a single word
    keys: Array  # (parts,)


class Steps(NamedTuple):
    """With this probability, a word or a cell comes next after just this set of words."""

    covered: Array  # int64
    probs: Array
    what: Array  # a word; or, for a cell, the step before it in the list of that cell's


@cache
def word_keys(bits: int) -> Array:
    """For sentences of under 2 ** bits words. Sets of one size share 62 - 2 * bits random bits."""
    one = 1 << (62 - bits)
    return one + np.random.default_rng(0).integers(one >> bits, size=1 << bits)


def word_steps(choices: Choices, threshold: float, room: int) -> Steps | None:
    """The steps that read a word, or None if there are more than `room`.

    A choice is dropped if under `threshold` of all paths would take it, unless it is its
    cell's best. The others share its probability.
    """
    words, cells = (
        Steps(np.empty(room, np.int64), np.empty(room), np.empty(room, np.int64)) for _ in range(2)
    )
    latest = np.full(len(choices.rows), _NONE)
    count = _expand(choices, max(threshold, _NEGLIGIBLE), words, cells, latest)
    return Steps(*(column[:count] for column in words)) if count >= 0 else None


@inline
def _visit(cells: Steps, latest: Array, size: Number, cell: Number, covered: Number) -> Number:
    """The step that enters `cell` after `covered`. It is `size` if it is new."""
    step = latest[cell]
    while step != _NONE and cells.covered[step] != covered:
        step = cells.what[step]
    if step != _NONE:
        return step
    cells.covered[size], cells.probs[size], cells.what[size] = covered, 0.0, latest[cell]
    latest[cell] = size
    return size


@inline
def _kept(probs: Array, lowest: Number) -> tuple[Number, Number]:
    """The best choice, and the probability of it and of those that reach `lowest`."""
    best, total = 0, 0.0
    for choice in range(len(probs)):
        best = choice if probs[choice] > probs[best] else best
        total += probs[choice] if probs[choice] >= lowest else 0.0
    return best, max(total, probs[best])


@kernel
def _expand(choices: Choices, threshold: float, words: Steps, cells: Steps, latest: Array) -> int:
    orders, room, read, entered = len(choices.orders), len(words.probs), 0, 1
    cells.probs[_visit(cells, latest, 0, choices.cells[0], 0)] = 1.0
    for cell in choices.cells:
        first = choices.rows[cell]
        probs = choices.probs[first * orders : choices.rows[cell + 1] * orders]
        step = latest[cell]
        while step != _NONE:
            lowest = threshold / cells.probs[step]
            best, total = _kept(probs, lowest)
            for choice in range(len(probs)):
                if choice != best and probs[choice] < lowest:
                    continue
                row, covered = first + choice // orders, cells.covered[step]
                prob = cells.probs[step] * probs[choice] / total
                for place in range(choices.offsets[row], choices.offsets[row + 1]):
                    if max(read, entered) == room:
                        return _NONE
                    part = choices.orders[choice % orders, place]
                    if choices.inner[part] < 0:
                        words.covered[read], words.probs[read] = covered, prob
                        words.what[read] = choices.words[part]
                        read += 1
                    else:
                        inner = _visit(cells, latest, entered, choices.inner[part], covered)
                        cells.probs[inner] += prob
                        entered = max(entered, inner + 1)
                    covered += choices.keys[part]
            step = cells.what[step]
    return read
