"""The scratch space in which `join.py` works, with either kind of table."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hpbgpu.core.arrays import Array

CHUNK = 256  # joins at a time
LEFT, RIGHT, SCORE = range(3)  # the columns of a fragment
# The further columns of a seam: the states that meet there, and the n-gram that is growing.
CLOSED, KEY, BEFORE, AFTER, GROWING = range(3, 8)
MEMO_BITS, SEAMS = 13, 2048


class Joins(NamedTuple):
    """`join_all` appends each of `seconds` to its one of `fragments`. The rest is its scratch."""

    fragments: Array  # (CHUNK, 3)
    seconds: Array  # (CHUNK, 2): states only; the caller adds their scores
    seams: Array  # the latest ones, since the same seams recur all over a cell
    used: Array  # (1,): how many of `seams` are filled
    memo: Array  # by a hash of its key: where in `seams` a seam may be
    rows: Array  # (2, CHUNK + 1): the fragments that have a seam, and their seams
    lists: Array  # (2, CHUNK + 1): seams that still match this context, and this word
    probes: Array  # (key or payload, slot) for each of that last list

    @classmethod
    def new(cls) -> Joins:
        shapes = (CHUNK, 3), (CHUNK, 2), (SEAMS, 8), (1,)
        fragments, seconds, seams, used = (np.zeros(shape, np.int64) for shape in shapes)
        rows, lists = np.zeros((2, 2, CHUNK + 1), np.uint32)
        memo, probes = np.zeros(2**MEMO_BITS, np.uint16), np.zeros((2, CHUNK), np.int64)
        return cls(fragments, seconds, seams, used, memo, rows, lists, probes)
