"""Flat arrays in place of lists of lists, and checks for arrays read from disk."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike, NDArray

from hpbgpu.core.errors import DamageError

Array = NDArray[Any]


class Ragged(NamedTuple):
    """Rows of different lengths: row `i` is `values[offsets[i]:offsets[i + 1]]`."""

    values: Array
    offsets: Array  # (rows + 1,) int64

    @classmethod
    def from_lengths(cls, values: Array, lengths: Array | Sequence[int]) -> Ragged:
        return cls(values, offsets_of(lengths))

    @classmethod
    def from_rows(cls, rows: Sequence[Sequence[int]]) -> Ragged:
        values = np.fromiter(chain.from_iterable(rows), np.int32)
        return cls.from_lengths(values, list(map(len, rows)))

    @classmethod
    def concatenate(cls, parts: Sequence[Ragged]) -> Ragged:
        values = np.concatenate([part.values for part in parts])
        return cls.from_lengths(values, np.concatenate([part.lengths for part in parts]))

    @property
    def rows(self) -> int:
        return len(self.offsets) - 1

    @property
    def lengths(self) -> Array:
        return np.diff(self.offsets)

    def row(self, index: int) -> Array:
        return self.values[self.offsets[index] : self.offsets[index + 1]]

    def owners(self) -> Array:
        """The row of each value."""
        return np.repeat(np.arange(self.rows), self.lengths)

    def take(self, rows: Array) -> Ragged:
        lengths = self.offsets[rows + 1] - self.offsets[rows]
        return Ragged.from_lengths(self.values[ranges(self.offsets[rows], lengths)], lengths)


def offsets_of(lengths: Array | Sequence[int]) -> Array:
    offsets = np.zeros(len(lengths) + 1, np.int64)
    np.cumsum(lengths, out=offsets[1:], dtype=np.int64)
    return offsets


def ranges(starts: Array, lengths: Array) -> Array:
    """The concatenation of `range(start, start + length)` for each pair."""
    offsets = offsets_of(lengths)
    return np.repeat(starts - offsets[:-1], lengths) + np.arange(offsets[-1])


def with_room(array: Array, used: int, needed: int) -> Array:
    """`array`, or a larger one with the same first `used` rows."""
    if needed <= len(array):
        return array
    larger = np.empty((2 * needed, *array.shape[1:]), array.dtype)
    larger[:used] = array[:used]
    return larger


def require(holds: bool | np.bool_, what: str) -> None:
    if not holds:
        raise DamageError(what)


def check_array(
    name: str,
    array: Array,
    dtype: DTypeLike,
    shape: tuple[int | None, ...],
    within: tuple[int, int] | None = None,
) -> None:
    """Raise `DamageError` unless the array has this type, shape and half-open range `within`.

    Kernels don't check indices, so every stored array passes here before they read it.
    """
    fits = array.ndim == len(shape) and all(
        wanted in (None, found) for wanted, found in zip(shape, array.shape, strict=True)
    )
    require(fits and array.dtype == dtype, f"{name} has the wrong type or shape")
    if array.size and within:
        require(within[0] <= array.min() and array.max() < within[1], f"{name} is out of range")
    if array.size and array.dtype.kind == "f":
        require(np.isfinite(array.min()) and np.isfinite(array.max()), f"{name} is not finite")


def check_offsets(name: str, offsets: Array, rows: int, total: int) -> None:
    check_array(name, offsets, np.int64, (rows + 1,), (0, total + 1))
    require(np.all(offsets[1:] >= offsets[:-1]), f"{name} is out of order")
