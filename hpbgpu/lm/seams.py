"""The scratch space in which `join.py` works, with either kind of table."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hpbgpu.core.arrays import Array

CHUNK = 256  # joins at a time
LEFT, RIGHT, SCORE = range(3)  # the columns of a fragment
# The further columns of a seam: the states that meet there, and the n-gram that is growing.
CLOSED, KEY, BEFORE, AFTER, GROWING = range(3, 8)
MEMO_BITS, KNOWN = 17, 2**16


class Joins(NamedTuple):
    """`join_all` appends each of `seconds` to its one of `firsts`. The rest is its scratch.

    Here a fragment's two states are one number, `right << 32 | left`.
    """

    firsts: Array  # (CHUNK,)
    seconds: Array  # (CHUNK,)
    scores: Array  # (CHUNK,): the seams add to them; the caller adds the fragments' own
    known: Array  # the latest seams, since they recur all over a sentence: key, states, score
    used: Array  # (1,): how many of `known` are filled
    memo: Array  # by a hash of its key: where in `known` a seam may be
    keys: Array  # (CHUNK + 1,): of the seams at hand
    rows: Array  # (2, CHUNK + 1): the fragments that have those, and their rows of `known`
    seams: Array  # (CHUNK, 8): the new ones, while they are scored
    lists: Array  # (2, CHUNK + 1): seams that still match this context, and this word
    probes: Array  # (key or payload, slot) for each of that last list

    @classmethod
    def new(cls) -> Joins:
        firsts, seconds, scores, keys = np.zeros((4, CHUNK + 1), np.int64)
        known, used = np.empty((KNOWN, 3), np.int64), np.zeros(1, np.int64)
        rows, lists = np.zeros((2, 2, CHUNK + 1), np.uint32)
        seams, probes = np.zeros((CHUNK, 8), np.int64), np.zeros((2, CHUNK), np.int64)
        memo = np.zeros(2**MEMO_BITS, np.uint16)
        return cls(firsts, seconds, scores, known, used, memo, keys, rows, seams, lists, probes)
