"""The likeliest orders of each segmentation's parts.

P(order) is its examples' weight, plus `smoothing` times its factored probability, normalised.
The factored model multiplies the odds of the pairs of parts that change places.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hpbgpu.core.arrays import Array, Ragged
from hpbgpu.core.jit import Number, inline, kernel


class Questions(NamedTuple):
    kinds: Ragged  # each row's parts
    heads: Array  # (rows,): the head's index in `kinds.values`
    tags: Array  # (rows,): the head's tag
    first: Array  # (rows,): the row's examples are `first` to `end`
    end: Array


class Evidence(NamedTuple):
    weights: Array  # (examples,)
    examples: Ragged
    swaps: Array
    smoothing: float


class Orders(NamedTuple):
    probs: Array  # (rows, orders), best first; 0 where there is none
    parts: Array  # (orders, parts) int32: each row's stretch holds its parts' indices, in order


class _Beam(NamedTuple):
    orders: Array  # (2, 2 * width, longest row): before and after placing a part
    scores: Array  # (2, 2 * width)
    moves: Array  # (width, 2): the order that is extended, and where


def best_orders(questions: Questions, evidence: Evidence, count: int, width: int) -> Orders:
    """The best `count`, of the `width` that the factored model and the examples each propose."""
    kinds = questions.kinds
    found = Orders(np.zeros((kinds.rows, count)), np.zeros((count, len(kinds.values)), np.int32))
    beam = _Beam(
        np.empty((2, 2 * width, kinds.lengths.max(initial=0)), np.int32),
        np.empty((2, 2 * width)),
        np.empty((width, 2), np.int64),
    )
    _rank(questions, evidence, beam, found)
    return found


@inline
def _offer(scores: Array, moves: Array, score: Number, order: Number, place: Number) -> None:
    rank = len(moves) - 1
    if score > scores[rank]:
        while rank and score > scores[rank - 1]:
            scores[rank] = scores[rank - 1]
            moves[rank, 0], moves[rank, 1] = moves[rank - 1, 0], moves[rank - 1, 1]
            rank -= 1
        scores[rank], moves[rank, 0], moves[rank, 1] = score, order, place


@inline
def _factored(kinds: Array, head: Number, swaps: Array, beam: _Beam) -> Number:
    """Insert the parts one by one. Returns how many orders the beam's last half then holds."""
    size, width = 1, len(beam.moves)
    beam.scores[0, 0] = 0
    for part in range(len(kinds)):
        old, new = beam.orders[part % 2], beam.orders[1 - part % 2]
        scores = beam.scores[1 - part % 2]
        for order in range(width):
            scores[order] = -np.inf
        for order in range(size):
            score = beam.scores[part % 2, order]
            _offer(scores, beam.moves, score, order, part)
            for place in range(part - 1, -1, -1):
                passed = old[order, place]
                side = np.int64(passed > head) + np.int64(part > head)
                score += swaps[side, kinds[passed], kinds[part]]
                _offer(scores, beam.moves, score, order, place)
        size = min(size * (part + 1), width)
        for order in range(size):
            extended, place = old[beam.moves[order, 0]], beam.moves[order, 1]
            for at in range(part):
                new[order, at + (at >= place)] = extended[at]
            new[order, place] = part
    return size


@inline
def _add(orders: Array, weights: Array, size: Number, example: Array, weight: Number) -> Number:
    """Add an example's weight to its order, listing it if new. Returns the number of orders."""
    for order in range(size):
        same = True
        for place in range(len(example)):
            same &= orders[order, place] == example[place]
        if same:
            weights[order] += weight
            return size
    for place in range(len(example)):
        orders[size, place] = example[place]
    weights[size] = weight
    return size + 1


@kernel
def _rank(questions: Questions, evidence: Evidence, beam: _Beam, found: Orders) -> None:
    offsets, examples = questions.kinds.offsets, evidence.examples
    for row in range(len(found.probs)):
        start, kinds = offsets[row], questions.kinds.values[offsets[row] : offsets[row + 1]]
        swaps = evidence.swaps[questions.tags[row]]
        size = _factored(kinds, questions.heads[row] - start, swaps, beam)
        orders, weights = beam.orders[len(kinds) % 2], beam.scores[len(kinds) % 2]
        best, total = weights[0], 0.0
        for order in range(size):
            weights[order] = np.exp(weights[order] - best)
            total += weights[order]
        first, end = questions.first[row], questions.end[row]
        for order in range(size):
            weights[order] *= max(evidence.smoothing, 1e-30) / total
        for index in range(first, min(end, first + len(beam.moves))):
            example = examples.values[examples.offsets[index] : examples.offsets[index + 1]]
            if len(example) == len(kinds):  # it is, unless two hashes are the same
                size = _add(orders, weights, size, example, evidence.weights[index])

        probs, total = found.probs[row], 0.0
        for rank in range(min(size, len(probs))):
            chosen = 0
            for order in range(size):
                chosen = order if weights[order] > weights[chosen] else chosen
            probs[rank], weights[chosen] = weights[chosen], -1.0
            total += probs[rank]
            for place in range(len(kinds)):
                found.parts[rank, start + place] = start + orders[chosen, place]
        for rank in range(len(probs)):
            probs[rank] /= total
