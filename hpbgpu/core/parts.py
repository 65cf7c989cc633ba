"""A part is a folder of `.npy` arrays with a JSON description. Stages and models are parts.

Arrays are memory-mapped, never unpickled.
"""

from __future__ import annotations

import hashlib
import json
import os
import zlib
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeVar, get_type_hints

import numpy as np

from hpbgpu.core.arrays import Array
from hpbgpu.core.errors import DamageError
from hpbgpu.core.folders import write_text
from hpbgpu.core.mapped import SPILL_SUFFIX, drop_pages, file_of, map_array, npy_header, whole_file

Record = TypeVar("Record")

DESCRIPTION = "part.json"
_BLOCK_BYTES = 2**24


@dataclass
class Part:
    arrays: dict[str, Array] = field(default_factory=dict)
    meta: dict[str, Any] = field(default_factory=dict)  # plain JSON values
    folder: Path | None = None  # where it is stored, if it is
    checksums: dict[str, str] = field(default_factory=dict)

    @classmethod
    def of(cls, meta: Mapping[str, Any] | None = None, **records: Any) -> Part:
        """Flatten arrays and named tuples of arrays under dotted names."""
        part = cls(meta=dict(meta or {}))
        pending = list(records.items())
        for name, record in pending:
            if isinstance(record, np.ndarray):
                part.arrays[name] = np.ascontiguousarray(record)
            else:
                pending += [(f"{name}.{key}", value) for key, value in record._asdict().items()]
        return part

    def record(self, name: str, kind: type[Record]) -> Record:
        """The named tuple that `of` flattened under `name`."""
        values = {
            key: self.record(f"{name}.{key}", hint)
            if hasattr(hint, "_fields")
            else self.arrays[f"{name}.{key}"]
            for key, hint in get_type_hints(kind).items()
        }
        return kind(**values)

    def digest(self) -> str:
        """A hash of the arrays and the metadata, which cache keys use."""
        sums = self.checksums or {name: checksum(array) for name, array in self.arrays.items()}
        return digest([sums, self.meta])

    def files(self) -> list[Path]:
        assert self.folder is not None
        return [self.folder / f"{name}.npy" for name in self.arrays] + [self.folder / DESCRIPTION]

    def save(self, folder: Path) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        for name, array in self.arrays.items():
            _save(array, folder / f"{name}.npy")
        sums = {name: checksum(array) for name, array in self.arrays.items()}
        write_text(folder / DESCRIPTION, json.dumps({"arrays": sums, "meta": self.meta}, indent=1))

    @classmethod
    def open(cls, folder: Path) -> Part:
        """Map a saved part. This checks headers and sizes; `verify` checks the contents."""
        path = folder / DESCRIPTION
        try:
            description = json.loads(path.read_text(encoding="utf-8"))
            part = cls({}, dict(description["meta"]), folder, dict(description["arrays"]))
            for name, expected in part.checksums.items():
                path = folder / f"{Path(name).name}.npy"
                array = map_array(path)
                if not expected.startswith(_header(array)) or not array.flags.c_contiguous:
                    raise DamageError(f"{path} has another type or shape than was saved")
                part.arrays[name] = array
        except FileNotFoundError:
            raise DamageError(f"{path} is missing") from None
        except (DamageError, OSError, MemoryError):
            raise
        except Exception as error:  # NumPy's header parser raises many kinds
            raise DamageError(f"{path} is cut off or unreadable") from error
        return part

    def verify(self, names: Iterable[str] | None = None) -> None:
        for name in self.arrays if names is None else names:
            if checksum(self.arrays[name]) != self.checksums[name]:
                raise DamageError(f"{self.folder}/{name}.npy does not match its checksum")


def _header(array: Array) -> str:
    return f"{array.dtype.str} {list(array.shape)} "


def _byte_blocks(array: Array) -> Iterator[memoryview]:
    """An array's bytes in blocks. A large mapped file's pages are dropped once they are read."""
    contents = array.reshape(-1).view(np.uint8)
    file = file_of(contents) if len(contents) > _BLOCK_BYTES else None
    for start in range(0, len(contents), _BLOCK_BYTES):
        yield contents[start : start + _BLOCK_BYTES].data
        if file:
            drop_pages(file)


def _save(array: Array, path: Path) -> None:
    """Write a `.npy` file. An array that was built in a scratch file is linked, not copied."""
    path.unlink(missing_ok=True)
    if (file := whole_file(array)) and file.path.suffix == SPILL_SUFFIX:
        with suppress(OSError):
            os.link(file.path, path)
    linked = path.exists()
    with open(path, "ab") as stream:
        if not linked:
            stream.write(npy_header(array.dtype, array.shape))
            stream.writelines(_byte_blocks(array))
            stream.flush()
        os.fsync(stream.fileno())


def checksum(array: Array) -> str:
    value = 0
    for block in _byte_blocks(array):
        value = zlib.crc32(block, value)
    return f"{_header(array)}{value:08x}"


def digest(value: Any) -> str:
    """A short hash of plain JSON values."""
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:16]
