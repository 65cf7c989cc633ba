"""Arrays that are mapped from `.npy` files.

A page that was touched counts as the process's memory until it is dropped. Dropping loses
nothing, since the file has it.
"""

from __future__ import annotations

import io
import mmap
import sys
import weakref
from pathlib import Path

import numpy as np
from numpy.typing import DTypeLike

from hpbgpu.core.arrays import Array

SPILL_SUFFIX = ".spill"  # of a scratch file
# Without it, Linux refuses a copy-on-write map of a file that is larger than the memory.
_NO_RESERVE = 0x4000 if sys.platform == "linux" else 0
_OPEN: dict[int, weakref.ref[MappedFile]] = {}


class MappedFile(mmap.mmap):
    path: Path
    address: int  # of the file's first byte
    header: int  # its size in bytes
    writable: bool


def map_file(path: Path, writable: bool = False) -> MappedFile:
    """Map a file into memory.

    Unless `writable`, the map is copy-on-write. It is never read-only, because numba would compile
    a second kernel for read-only arrays.
    """
    with open(path, "rb+" if writable else "rb") as stream:
        if writable or not _NO_RESERVE:
            access = mmap.ACCESS_WRITE if writable else mmap.ACCESS_COPY
            file = MappedFile(stream.fileno(), 0, access=access)
        else:
            file = MappedFile(stream.fileno(), 0, flags=mmap.MAP_PRIVATE | _NO_RESERVE)
    file.path, file.writable, file.header = path.absolute(), writable, 0
    file.address = np.frombuffer(file, np.uint8).ctypes.data
    key = id(file)
    _OPEN[key] = weakref.ref(file, lambda _, forget=_OPEN.pop: forget(key, None))  # type: ignore[misc]
    return file


def map_array(path: Path, writable: bool = False) -> Array:
    """Map a `.npy` file. Raises `ValueError` or the like if it is not a whole numeric array."""
    with open(path, "rb") as stream:
        if np.lib.format.read_magic(stream) != (1, 0):
            raise ValueError("another version of the format")
        shape, by_columns, dtype = np.lib.format.read_array_header_1_0(stream)
        header = stream.tell()
    if dtype.hasobject:
        raise ValueError("pickled objects")
    file = map_file(path, writable)
    file.header = header
    return np.ndarray(shape, dtype, file, header, order="F" if by_columns else "C")


def npy_header(dtype: DTypeLike, shape: tuple[int, ...]) -> bytes:
    """The header of a `.npy` file.

    Its length does not depend on the number of rows, so it can be rewritten as the file grows.
    """
    description = np.lib.format.dtype_to_descr(np.dtype(dtype))
    fields = {"descr": description, "fortran_order": False, "shape": tuple(map(int, shape))}
    stream = io.BytesIO()
    np.lib.format.write_array_header_1_0(stream, fields)
    return stream.getvalue()


def file_of(array: Array) -> MappedFile | None:
    """The file that the array is a view of."""
    base: object = array
    while isinstance(base, np.ndarray):
        base = base.base
    return base if isinstance(base, MappedFile) else None


def whole_file(array: Array) -> MappedFile | None:
    """The file that holds just this array, as `np.save` would write it."""
    file = file_of(array)
    if file is None or not array.flags.c_contiguous or len(file) != file.header + array.nbytes:
        return None
    return file if file[: file.header] == npy_header(array.dtype, array.shape) else None


def drop_pages(only: MappedFile | None = None) -> None:
    if hasattr(mmap, "MADV_DONTNEED"):
        for file in [only] if only else [known() for known in _OPEN.copy().values()]:
            if file is not None:
                file.madvise(mmap.MADV_DONTNEED)


def mapped_bytes() -> int:
    files = (known() for known in _OPEN.copy().values())
    return sum(len(file) for file in files if file is not None)
