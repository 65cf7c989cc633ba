"""The best tree over a sentence, and the expectations over all its trees, by CKY.

A node joins two neighbouring spans, straight or inverted. Its score is the sum of three terms: one
for its whole span, one for its left child and one for its right. So features are needed for n²
spans only, and the n³ nodes cost an addition each. A tree also gets a score for each two words
that it swaps, which `fold_swaps` turns into terms of the same three kinds.

A *table* is (words + 1, words + 1, COLUMNS), indexed by a span's start and end. Scores are natural
logs, and are not normalised.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hpbgpu.core.arrays import Array
from hpbgpu.core.jit import Number, inline, kernel

STRAIGHT, INVERTED = 0, 1
# A table's columns: the span as a node, as its left child and as its right child, each plus the
# node's orientation; and the swap of the span's first word with its last. Eight fill a vector.
NODE, LEFT, RIGHT, SWAP, COLUMNS = 0, 2, 4, 6, 8

_NEGLIGIBLE = -16.0  # a term this far below the largest adds nothing to a sum of probabilities
_UNLIKELY = 1e-5  # a span with less probability passes none on to its children


class Chart(NamedTuple):
    """Scratch space. Its square arrays are indexed by start and end."""

    inside: Array  # the span's best score, or ln of its trees' sum
    sums: Array  # of the swaps within a span; or the probability that the tree has the span
    choices: Array  # int32: twice the best split, plus its orientation
    pending: Array  # (words, 2) int32: a stack of spans

    @classmethod
    def up_to(cls, words: int) -> Chart:
        square = words + 1, words + 1
        choices, pending = np.zeros(square, np.int32), np.zeros((words + 1, 2), np.int32)
        return cls(np.zeros(square), np.zeros(square), choices, pending)


def empty_table(words: int) -> Array:
    return np.zeros((words + 1, words + 1, COLUMNS))


@kernel
def fold_swaps(scores: Array, words: int, chart: Chart) -> None:
    """An inverted node swaps the pairs within its span, less those within either child."""
    within = chart.sums
    for start in range(words - 1, -1, -1):
        within[start, start + 1] = with_first = 0.0
        for end in range(start + 2, words + 1):
            with_first += scores[start, end, SWAP]
            within[start, end] = total = within[start + 1, end] + with_first
            scores[start, end, NODE + INVERTED] += total
            scores[start, end, LEFT + INVERTED] -= total
            scores[start, end, RIGHT + INVERTED] -= total


@inline
def _node(
    scores: Array, inside: Array, start: Number, split: Number, end: Number, orientation: Number
) -> Number:
    """The node's score, with its children's inside scores."""
    start, split, end = np.uint64(start), np.uint64(split), np.uint64(end)
    return (
        scores[start, end, NODE + orientation]
        + (scores[start, split, LEFT + orientation] + inside[start, split])
        + (scores[split, end, RIGHT + orientation] + inside[split, end])
    )


@inline
def _best_node(scores: Array, inside: Array, start: Number, end: Number) -> tuple[Number, Number]:
    """Its score, and its entry for `Chart.choices`. Of equal nodes, a straight one wins."""
    best, choice = -np.inf, 2 * (start + 1)
    for orientation in range(2):
        for split in range(start + 1, end):
            score = _node(scores, inside, start, split, end, orientation)
            if score > best:
                best, choice = score, 2 * split + orientation
    return best, choice


@kernel
def best_tree(scores: Array, words: int, chart: Chart, order: Array) -> None:
    """Fill `chart.choices`, and `order` with the words' positions as the best tree has them."""
    inside, _, choices, pending = chart
    for start in range(words - 1, -1, -1):
        inside[start, start + 1] = 0.0
        for end in range(start + 2, words + 1):
            inside[start, end], choices[start, end] = _best_node(scores, inside, start, end)

    pending[0, 0], pending[0, 1], depth = 0, words, 1
    for place in range(words):
        depth -= 1
        start, end = pending[depth, 0], pending[depth, 1]
        while end - start > 1:  # go down to the child that is read first, and keep the other
            split = choices[start, end] // 2
            if choices[start, end] % 2 == STRAIGHT:
                pending[depth, 0], pending[depth, 1], end = split, end, split
            else:
                pending[depth, 0], pending[depth, 1], start = start, split, split
            depth += 1
        order[place] = start


@kernel
def expectations(scores: Array, words: int, chart: Chart, counts: Array) -> float:
    """Fill the table `counts` with the probability of each span in each role, and of each swap.

    Returns ln of the sum over all trees, of which these are the derivatives.
    """
    inside, chances = chart.inside, chart.sums
    for start in range(words - 1, -1, -1):
        inside[start, start + 1] = 0.0
        for end in range(start + 2, words + 1):
            best, total = _best_node(scores, inside, start, end)[0], 0.0
            for orientation in range(2):
                for split in range(start + 1, end):
                    below = _node(scores, inside, start, split, end, orientation) - best
                    if below > _NEGLIGIBLE:
                        total += np.exp(below)
            inside[start, end] = best + np.log(total)
        for end in range(start + 1, words + 1):
            chances[start, end] = 0.0
            for column in range(COLUMNS):
                counts[start, end, column] = 0.0

    chances[0, words] = 1.0
    for start in range(words - 1):
        for end in range(words, start + 1, -1):
            for orientation in range(2 if chances[start, end] > _UNLIKELY else 0):
                for split in range(start + 1, end):
                    below = _node(scores, inside, start, split, end, orientation)
                    below -= inside[start, end]
                    if below > _NEGLIGIBLE:
                        chance = chances[start, end] * np.exp(below)
                        counts[start, end, NODE + orientation] += chance
                        counts[start, split, LEFT + orientation] += chance
                        counts[split, end, RIGHT + orientation] += chance
                        chances[start, split] += chance
                        chances[split, end] += chance
    _count_swaps(counts, words)
    return float(inside[0, words])


@kernel
def safest_tree(scores: Array, words: int, chart: Chart, gains: Array, order: Array) -> None:
    """`best_tree` by minimum Bayes risk, since many trees give one order and share its probability.

    A tree gains the probability of each of its spans in each of its roles, and for each pair of
    words that it swaps, P(swapped) − P(in order). The table `gains` is scratch space.
    """
    expectations(scores, words, chart, gains)
    for start in range(words):
        for end in range(start + 2, words + 1):
            gains[start, end, SWAP] = 2 * gains[start, end, SWAP] - 1
    fold_swaps(gains, words, chart)
    best_tree(gains, words, chart, order)


def inverted_nodes(chart: Chart, words: int) -> list[tuple[int, int, int]]:
    """The start, split and end of each, in the last tree that was found."""
    spans, nodes = [(0, words)], []
    for start, end in spans:
        if end - start > 1:
            split, orientation = divmod(int(chart.choices[start, end]), 2)
            spans += (start, split), (split, end)
            if orientation == INVERTED:
                nodes.append((start, split, end))
    return nodes


@inline
def _count_swaps(counts: Array, words: Number) -> None:
    """`fold_swaps` backwards: a pair collects from every span that holds it."""
    for start in range(words - 1):
        from_here = 0.0
        for end in range(words, start + 1, -1):
            from_here += counts[start, end, NODE + INVERTED]
            from_here -= counts[start, end, LEFT + INVERTED] + counts[start, end, RIGHT + INVERTED]
            counts[start, end, SWAP] = from_here + (counts[start - 1, end, SWAP] if start else 0.0)
