"""The scratch space in which `join.py` works, with either kind of table."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hpbgpu.core.arrays import Array

CHUNK = 512  # joins at a time
LEFT, RIGHT, SCORE = range(3)  # the columns of a fragment
# The further columns of a seam: the states that meet there, and the n-gram that is growing.
CLOSED, KEY, BEFORE, AFTER, GROWING = range(3, 8)
_MEMO, _KNOWN = 2**14, 2**12  # larger ones miss the cache as often as they save a look-up


class Joins(NamedTuple):
    """`join_all` joins each row of `pieces`. The rest is its scratch.

    Here a fragment's two states are one number, `right << 32 | left`.
    """

    pieces: Array  # (CHUNK, 6): fragments that are not empty, and then a zero
    scores: Array  # (CHUNK,): the seams add to them; the caller adds the fragments' own
    known: Array  # the latest seams, since they recur all over a sentence: key, states, score
    used: Array  # (1,): how many of `known` are filled
    memo: Array  # by a hash of its key: where in `known` a seam may be
    rows: Array  # (2, CHUNK + 1): the rows that have a seam left, and its row of `known`
    seams: Array  # (CHUNK, 8): the new ones, while they are scored
    lists: Array  # (2, CHUNK + 1): seams that still match this context, and this word
    probes: Array  # (key or payload, slot) for each of that last list

    @classmethod
    def new(cls) -> Joins:
        pieces, scores = np.zeros((CHUNK, 6), np.int64), np.zeros(CHUNK, np.int64)
        known, used = np.empty((_KNOWN, 3), np.int64), np.zeros(1, np.int64)
        rows, lists = np.zeros((2, 2, CHUNK + 1), np.uint32)
        seams, probes = np.zeros((CHUNK, 8), np.int64), np.zeros((2, CHUNK), np.int64)
        memo = np.zeros(_MEMO, np.uint16)
        return cls(pieces, scores, known, used, memo, rows, seams, lists, probes)
