"""Runs of neighbouring chunks, as the left-hand sides of rules see them."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from hpbgpu.core.arrays import Array, Ragged, ranges
from hpbgpu.parser.chunks import KINDS, Chunks

_BASE = len(KINDS) + 1


def code_of(kinds: Sequence[int]) -> int:
    return sum((kind + 1) * _BASE**place for place, kind in enumerate(kinds))


def runs(chunks: Chunks, longest: int) -> Iterator[tuple[int, Array, Array]]:
    """For each length from 2: the runs' first chunks, and the codes of their kinds."""
    firsts, digits = np.arange(len(chunks.kinds)), chunks.kinds.astype(np.int64) + 1
    room, codes = np.repeat(chunks.offsets[1:], np.diff(chunks.offsets)) - firsts, digits
    for length in range(2, longest + 1):
        fits = room[firsts] >= length
        firsts = firsts[fits]
        codes = codes[fits] + digits[firsts + length - 1] * _BASE ** (length - 1)
        yield length, firsts, codes


def chunk_tokens(chunks: Chunks) -> Ragged:
    """Each chunk's words, counted through all sentences."""
    sizes = chunks.ends - chunks.starts
    return Ragged.from_lengths(np.arange(sizes.sum()), sizes)


def word_order(chunks: Chunks, sequence: Array) -> Array:
    """The positions of the words, once the chunks stand as in `sequence`."""
    return ranges(chunks.starts[sequence], (chunks.ends - chunks.starts)[sequence])
