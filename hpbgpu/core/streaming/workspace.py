"""Working on arrays that may be larger than memory.

A `Workspace` says how much to take on at once, and keeps large arrays in files. Code that is
written against it must give the same result whatever its sizes are.
"""

from __future__ import annotations

import os
import uuid
import weakref
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise
from math import prod
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from hpbgpu.core.arrays import Array, Ragged, offsets_of
from hpbgpu.core.mapped import SPILL_SUFFIX, file_of, map_array, npy_header
from hpbgpu.core.memory import relieve
from hpbgpu.core.parallel.workers import Workers

_MOST_BLOCK = 2**28  # larger blocks are no faster


@dataclass(frozen=True)
class Workspace:
    """A memory budget, a folder for scratch files, and the workers that share them.

    With no folder, everything stays in memory. Sizes are in bytes.
    """

    folder: Path | None = None
    budget: int = 2**50
    workers: Workers = field(default_factory=Workers)
    spills: bool = True  # whether `keep` writes files

    @property
    def block(self) -> int:
        """How many bytes one thread may use for the block that it is working on."""
        return min(self.budget // (6 * self.workers.threads), _MOST_BLOCK)

    @property
    def window(self) -> int:
        """How much of one mapped file may be read at random."""
        return self.budget // 8

    def is_small(self, size: int) -> bool:
        """Whether an array may stay in memory. A stage has a few dozen."""
        return self.folder is None or size <= min(self.budget // 128, _MOST_BLOCK // 4)

    def holding(self, size: int) -> Workspace:
        """This workspace, set to spill to disk only if keeping `size` bytes at a time needs it."""
        fits = size <= min(self.budget // 8, 2 * _MOST_BLOCK) and self.workers.cluster is None
        return replace(self, spills=not fits)

    def relieve(self) -> None:
        if self.folder is not None:
            relieve(self.budget)

    def blocks(self, rows: int | slice, row_bytes: int) -> Iterator[slice]:
        """Cut `rows` for work that needs `row_bytes` a row."""
        start, stop = (rows.start, rows.stop) if isinstance(rows, slice) else (0, rows)
        step = max(1, self.block // row_bytes)
        for first in range(start, stop, step):
            self.relieve()
            yield slice(first, min(first + step, stop))

    def groups(self, sizes: Array | Sequence[int], unit_bytes: int) -> list[range]:
        """Cut items of these sizes into ranges that fill a block, or hold a single item."""
        offsets, bounds = offsets_of(sizes), [0]
        room = self.block // unit_bytes
        if self.workers.slots > 1:  # so that all have work
            room = min(room, int(offsets[-1]) // (2 * self.workers.slots) + 1)
        while (first := bounds[-1]) < len(sizes):
            end = int(np.searchsorted(offsets, offsets[first] + room, side="right")) - 1
            bounds.append(max(end, first + 1))
        return [range(*bound) for bound in pairwise(bounds)]

    def new_path(self) -> Path:
        assert self.folder is not None
        self.folder.mkdir(parents=True, exist_ok=True)
        return self.folder.absolute() / f"{uuid.uuid4().hex}{SPILL_SUFFIX}"

    def zeros(self, shape: int | tuple[int, ...], dtype: DTypeLike) -> Array:
        shape = shape if isinstance(shape, tuple) else (shape,)
        size = prod(map(int, shape)) * np.dtype(dtype).itemsize
        if self.is_small(size):
            return np.zeros(shape, dtype)
        path, header = self.new_path(), npy_header(dtype, shape)
        with open(path, "wb", buffering=0) as stream:
            stream.write(header)
            stream.truncate(len(header) + size)
            if hasattr(os, "posix_fallocate"):  # or a full disk would kill the process later
                os.posix_fallocate(stream.fileno(), 0, len(header) + size)
        return _mapped_for_now(path, writable=True)

    def keep(self, array: Array) -> Spilled:
        """Set rows aside, to be read back in slices."""
        if self.folder is None or not self.spills:
            return Spilled(array, len(array))
        path = self.new_path()
        with open(path, "wb") as stream:
            stream.write(_bytes_of(np.ascontiguousarray(array)))
        return Spilled(array[:0].copy(), len(array), path)

    def take(self, array: Array, rows: Array) -> Array:
        """`array[rows]`, for rows in any order."""
        found = None
        for chosen in self._windows(array, rows):
            if isinstance(chosen, slice):
                return array.take(rows, axis=0)
            if found is None:
                found = np.empty((len(rows), *array.shape[1:]), array.dtype)
            found[chosen] = array.take(rows[chosen], axis=0)
        assert found is not None
        return found

    def put(self, array: Array, rows: Array, value: Any) -> None:
        """`array[rows] = value`, for one value."""
        for chosen in self._windows(array, rows):
            array[rows[chosen]] = value

    def add(self, array: Array, rows: Array, amounts: Array) -> None:
        """Add to each row, in the order given."""
        for chosen in self._windows(array, rows):
            np.add.at(array, rows[chosen], amounts[chosen])

    def raise_to(self, array: Array, rows: Array, values: Array) -> None:
        """Each row becomes the largest of its values, and of what it was."""
        for chosen in self._windows(array, rows):
            np.maximum.at(array, rows[chosen], values[chosen])

    def _windows(self, array: Array, rows: Array) -> Iterator[Array | slice]:
        """The places in `rows` that fall in each window of the array in turn."""
        if array.nbytes <= self.window or not len(rows) or file_of(array) is None:
            yield slice(None)
            return
        step, lowest = max(1, self.window // array[:1].nbytes), int(rows.min())
        window = (rows - lowest) // step
        for number in np.flatnonzero(np.bincount(window)):
            self.relieve()
            yield np.flatnonzero(window == number)


IN_MEMORY = Workspace()


@dataclass
class Spilled:
    """Rows in memory, or in a file that any worker can read."""

    _array: Array  # with a file it has no rows, and gives the type
    rows: int
    _path: Path | None = None

    def empty(self, rows: int) -> Array:
        return np.empty((rows, *self._array.shape[1:]), self._array.dtype)

    def read(self) -> Array:
        """All rows. Don't change them."""
        return self._array if self._path is None else self.read_into(self.empty(self.rows), 0)

    def read_into(self, rows: Array, first: int) -> Array:
        if self._path is None:
            _bytes_of(rows)[:] = _bytes_of(self._array[first : first + len(rows)])
        elif len(rows):
            with open(self._path, "rb") as stream:
                stream.seek(first * rows[:1].nbytes)
                if stream.readinto(_bytes_of(rows)) != rows.nbytes:
                    raise OSError(0, "a scratch file is cut off", str(self._path))
        return rows

    def pop(self) -> Array:
        rows = self.read()
        self.discard()
        return rows

    def discard_from(self, row: int) -> None:
        """Free the disk space of the rows from `row` on. Earlier rows stay as they are."""
        if self._path is not None:
            os.truncate(self._path, row * self.empty(1).nbytes)

    def discard(self) -> None:
        self._array = self.empty(0)
        if self._path is not None:
            self._path.unlink(missing_ok=True)


class Column:
    """An array that is written from start to end. `tail` is the shape of a row."""

    def __init__(self, workspace: Workspace, dtype: DTypeLike, *tail: int) -> None:
        self._workspace, self._dtype, self._tail = workspace, dtype, tail
        self._pending = [np.zeros((0, *tail), dtype)]
        self._path: Path | None = None
        self.rows = 0

    def append(self, rows: Array) -> None:
        self._pending.append(np.ascontiguousarray(rows, self._dtype))
        self.rows += len(rows)
        size = self.rows * prod(self._tail) * np.dtype(self._dtype).itemsize
        if not self._workspace.is_small(size):
            if self._path is None:
                self._path = self._workspace.new_path()
                self._path.write_bytes(npy_header(self._dtype, (0, *self._tail)))
            with open(self._path, "ab") as stream:
                stream.writelines(map(_bytes_of, self._pending))
            self._pending.clear()

    def finish(self) -> Array:
        if self._path is None:
            self._pending = [np.concatenate(self._pending)]
            return self._pending.pop()
        with open(self._path, "rb+") as stream:
            stream.write(npy_header(self._dtype, (self.rows, *self._tail)))
        return _mapped_for_now(self._path, writable=False)


class RaggedColumn:
    def __init__(self, workspace: Workspace, dtype: DTypeLike, *tail: int) -> None:
        self.values, self._offsets = Column(workspace, dtype, *tail), Column(workspace, np.int64)
        self._offsets.append(np.zeros(1))

    def append(self, rows: Ragged) -> None:
        self._offsets.append(rows.offsets[1:] + self.values.rows)
        self.values.append(rows.values)

    def finish(self) -> Ragged:
        return Ragged(self.values.finish(), self._offsets.finish())


def some_rows(ragged: Ragged, rows: range) -> Ragged:
    """A view of consecutive rows."""
    offsets = ragged.offsets[rows.start : rows.stop + 1]
    return Ragged(ragged.values[offsets[0] : offsets[-1]], offsets - offsets[0])


def chosen_rows(ragged: Ragged, rows: Array, workspace: Workspace) -> Iterator[Ragged]:
    """`ragged.take(rows)` in blocks, for rising rows."""
    for some in workspace.groups(ragged.lengths[rows], 64):
        workspace.relieve()
        yield ragged.take(rows[some.start : some.stop])


def occurrences(values: Array, workspace: Workspace, size: int = 0) -> Array:
    """How often each value occurs. It works in blocks, as `np.bincount` copies its input."""
    counts = np.zeros(size, np.int64)
    for block in workspace.blocks(len(values), 64):
        earlier, counts = counts, np.bincount(values[block], minlength=len(counts))
        counts[: len(earlier)] += earlier
    return counts


def renamed(values: Array, names: Array, workspace: Workspace) -> Array:
    """`names[values]` as int32, in blocks."""
    column = Column(workspace, np.int32)
    for block in workspace.blocks(len(values), 32):
        column.append(names[values[block]])
    return column.finish()


def _bytes_of(array: Array) -> Any:
    return array.reshape(-1).view(np.uint8)


def _mapped_for_now(path: Path, writable: bool) -> Array:
    """Map a scratch file, which is deleted when its last view is."""
    array = map_array(path, writable)
    weakref.finalize(file_of(array), path.unlink, missing_ok=True)
    return array
