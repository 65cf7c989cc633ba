"""Checking stored files in full once, rather than at every start.

Reading a large model to check it would take longer than translating with it. So a passed
check is recorded under the files' identity, size and time of last change, as git's index does.
"""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import partial
from pathlib import Path

from hpbgpu.core.folders import user_cache
from hpbgpu.core.mapped import drop_pages
from hpbgpu.core.memory import resident, within
from hpbgpu.core.parts import Part, digest

# Raise this when a check gets stricter, so that files which passed the old one are checked again.
CHECK_VERSION = 1
# Larger files are hard-linked from the cache, so that the runs of a sweep share them.
LINK_BYTES = 2**25
_CHECK_BYTES = 2**29  # of memory, which a check may add


def check_once(what: object, files: Iterable[Path], check: Callable[[], None]) -> None:
    """Run `check` unless it passed for `what` on these files, unchanged since."""
    record = _record([CHECK_VERSION, what, [_unlinked_state(path.stat()) for path in files]])
    if not record.exists():
        with within(resident()[0] + _CHECK_BYTES):
            check()
        drop_pages()  # a decoder needs few of them
        _write(record, "")


def open_part(folder: Path) -> Part:
    """A stored part whose contents match their checksums."""
    part = Part.open(folder)

    def verify() -> None:
        for name, path in zip(part.arrays, part.files(), strict=False):
            check = partial(part.verify, [name])
            if part.arrays[name].nbytes < LINK_BYTES:
                check()
            else:  # it may have passed in another folder
                check_once(part.checksums[name], [path], check)

    check_once(part.checksums, part.files(), verify)
    return part


def link_checked(source: Path, target: Path) -> None:
    """`os.link`, which changes the file's ctime. The checks that it has passed still count."""
    before = source.stat()
    earlier = _unlinked_state(before)
    os.link(source, target)
    after = target.stat()
    if _state(after)[:-1] == _state(before)[:-1]:
        _write(_record(["linked", _state(after)]), str(earlier[-1]))


def _state(status: os.stat_result) -> tuple[int, ...]:
    # A copy can restore a file's mtime, but nothing can restore its ctime.
    return status.st_dev, status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns


def _unlinked_state(status: os.stat_result) -> tuple[int, ...]:
    """With the ctime that the file would have without our links. Any other change shows."""
    state = _state(status)
    with suppress(OSError, ValueError):
        if status.st_nlink > 1:
            return *state[:-1], int(_record(["linked", state]).read_text())
    return state


def _record(key: object) -> Path:
    return user_cache() / "checked" / digest(key)


def _write(record: Path, text: str) -> None:
    with suppress(OSError):
        record.parent.mkdir(exist_ok=True)
        record.write_text(text)
