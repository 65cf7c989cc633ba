"""The order of each family that wins the most votes: the linear ordering problem."""

from __future__ import annotations

import numpy as np

from hpbgpu.core.arrays import Array
from hpbgpu.core.jit import inline, kernel

EXACT_MEMBERS = 10  # larger families are improved by moving one member at a time


def best_orders(offsets: Array, votes: Array) -> Array:
    """The members in their new order. `offsets` bounds the families.

    `votes` are int64, one for each member with each later one: what swapping those two earns.
    """
    largest = int(np.diff(offsets).max(initial=0))
    members, gains = np.arange(offsets[-1]), np.zeros((largest, largest), np.int64)
    _order_all(offsets, votes, members, gains, np.zeros((2**EXACT_MEMBERS, 2), np.int64))
    return members


@kernel
def _order_all(offsets: Array, votes: Array, members: Array, gains: Array, subsets: Array) -> None:
    """`gains[a, b]` is what it earns to have `a` before `b`."""
    pair = 0
    for family in range(len(offsets) - 1):
        order = members[offsets[family] : offsets[family + 1]]
        for first in range(len(order)):
            order[first] = first
            for second in range(first + 1, len(order)):
                gains[second, first] = votes[pair]
                pair += 1
        if len(order) <= EXACT_MEMBERS:
            _over_subsets(gains, order, subsets)
        else:
            _by_moves(gains, order)
        for place in range(len(order)):
            order[place] += offsets[family]


@inline
def _over_subsets(gains: Array, order: Array, subsets: Array) -> None:
    """For each subset of members, find its best total and the member that comes last."""
    size = len(order)
    for subset in range(1, 1 << size):
        subsets[subset, 0] = -(2**62)
        for last in range(size):
            if subset >> last & 1:
                total = subsets[subset ^ 1 << last, 0]
                for other in range(last + 1, size):
                    total += gains[other, last] * (subset >> other & 1)
                if total >= subsets[subset, 0]:
                    subsets[subset, 0], subsets[subset, 1] = total, last
    subset = (1 << size) - 1
    for place in range(size - 1, -1, -1):
        order[place] = subsets[subset, 1]
        subset ^= 1 << order[place]


@inline
def _by_moves(gains: Array, order: Array) -> None:
    improved = True
    while improved:
        improved = False
        for start in range(len(order)):
            member, best, end = order[start], 0, start
            for step in (-1, 1):
                change, place = 0, start + step
                while 0 <= place < len(order):
                    change += step * (gains[order[place], member] - gains[member, order[place]])
                    if change > best:
                        best, end = change, place
                    place += step
            step = 1 if end > start else -1
            for place in range(start, end, step):
                order[place] = order[place + step]
            order[end] = member
            improved |= end != start
