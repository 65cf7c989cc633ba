"""Sending work to other processes of one job, through storage that they share.

Mapped arrays go by reference. These pickles live only as long as the job; models hold none.
"""

from __future__ import annotations

import hashlib
import io
import pickle
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from hpbgpu import __version__
from hpbgpu.core.arrays import Array
from hpbgpu.core.errors import HpbgpuError
from hpbgpu.core.mapped import MappedFile, file_of, map_file

_MOST_INLINE_BYTES = 2**14


class Payload(NamedTuple):
    key: str  # the same for the same contents
    contents: bytes | Path
    version: str = __version__

    @classmethod
    def of(cls, value: Any, folder: Path | None) -> Payload:
        """Pickle `value`. A large pickle is written to `folder`, if there is one."""
        stream = io.BytesIO()
        _Packer(stream, pickle.HIGHEST_PROTOCOL).dump(value)
        contents = stream.getvalue()
        key = hashlib.sha256(contents).hexdigest()[:32]
        if folder is None or len(contents) <= _MOST_INLINE_BYTES:
            return cls(key, contents)
        path = folder.absolute() / f"{key}.payload"
        path.write_bytes(contents)
        return cls(key, path)

    def open(self) -> Any:
        if self.version != __version__:
            raise HpbgpuError(
                f"A worker has hpbgpu {__version__}, and this is {self.version}. "
                "Install the same release everywhere."
            )
        try:
            contents = self.contents
            stream = io.BytesIO(contents.read_bytes() if isinstance(contents, Path) else contents)
            return _Unpacker(stream).load()
        except FileNotFoundError as error:
            raise not_shared(error.filename) from None

    def discard(self) -> None:
        if isinstance(self.contents, Path):
            self.contents.unlink(missing_ok=True)


def not_shared(path: object) -> HpbgpuError:
    return HpbgpuError(
        f"A worker can't see {path}. Put cache= and model= on storage that every worker has, "
        "under the same path."
    )


class _Packer(pickle.Pickler):
    def persistent_id(self, value: Any) -> Any:
        if not isinstance(value, np.ndarray) or not value.size or not (file := file_of(value)):
            return None
        if file.writable:
            file.flush()  # for other machines
        offset = value.ctypes.data - file.address
        return str(file.path), offset, value.shape, value.dtype, value.strides


class _Unpacker(pickle.Unpickler):
    def __init__(self, stream: io.BytesIO) -> None:
        super().__init__(stream)
        self._files: dict[str, MappedFile] = {}

    def persistent_load(self, reference: Any) -> Array:
        path, offset, shape, dtype, strides = reference
        if path not in self._files:
            self._files[path] = map_file(Path(path))
        return np.ndarray(shape, dtype, self._files[path], offset, strides)
