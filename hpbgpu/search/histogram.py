"""Finding the `limit` best estimates without a heap, for both decoders' select steps.

Estimates fall into bins by how far they lie below the best. As soon as the bins above the last
one hold enough candidates, the floor rises to that bin's edge.
"""

from __future__ import annotations

from typing import NamedTuple

from hpbgpu.core.arrays import Array
from hpbgpu.core.jit import Number, inline


class Cut(NamedTuple):
    best: float
    width: float  # of a bin
    density: float  # bins for one unit of score
    floor: float  # estimates at or below it are out
    last_bin: int
    above: int  # the candidates in all bins up to the last


@inline
def open_cut(counts: Array, best: Number, beam: Number, reach: Number) -> Cut:
    """`reach` is the widest range of estimates that the bins resolve; the last takes the rest."""
    counts[:] = 0
    width = min(beam, reach) / len(counts)
    return Cut(best, width, 1 / width, best - beam, len(counts) - 1, 0)


@inline
def bin_of(cut: Cut, shortfall: Number) -> Number:
    """The bin, as a float, of an estimate that is `shortfall` below the best."""
    return min(shortfall * cut.density, cut.last_bin)


@inline
def admit(cut: Cut, counts: Array, bin_number: Number, limit: Number) -> Cut:
    """Count one more candidate, and raise the floor if that allows it."""
    counts[bin_number] += 1
    return raised(cut, counts, cut.above + 1, limit)


@inline
def raised(cut: Cut, counts: Array, above: Number, limit: Number) -> Cut:
    """The highest floor that leaves `limit` candidates, now that the bins hold `above`."""
    floor, last_bin = cut.floor, cut.last_bin
    while above - counts[last_bin] >= limit:
        above -= counts[last_bin]
        floor, last_bin = cut.best - last_bin * cut.width, last_bin - 1
    return Cut(cut.best, cut.width, cut.density, floor, last_bin, above)


@inline
def close_cut(cut: Cut, counts: Array, limit: Number) -> None:
    """Leave in the last bin's count how many of its candidates are within the limit."""
    counts[cut.last_bin] -= max(cut.above - limit, 0)
