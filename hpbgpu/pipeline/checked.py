"""Checking stored files in full once, rather than at every start.

Reading a large model to check it would take longer than translating with it. So a passed
check is recorded under the files' identity, size and time of last change, as git's index does.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path

from hpbgpu.core.folders import user_cache
from hpbgpu.core.parts import Part, digest

# Raise this when a check gets stricter, so that files which passed the old one are checked again.
CHECK_VERSION = 1


def check_once(what: object, files: Iterable[Path], check: Callable[[], None]) -> None:
    """Run `check` unless it passed for `what` on these files, unchanged since."""
    # A copy can restore a file's mtime, but nothing can restore its ctime.
    stats = map(Path.stat, files)
    states = [(s.st_dev, s.st_ino, s.st_size, s.st_mtime_ns, s.st_ctime_ns) for s in stats]
    record = user_cache() / "checked" / digest([CHECK_VERSION, what, states])
    if not record.exists():
        check()
        with suppress(OSError):
            record.parent.mkdir(exist_ok=True)
            record.touch()


def open_part(folder: Path) -> Part:
    """A stored part whose contents match their checksums."""
    part = Part.open(folder)
    check_once(part.checksums, part.files(), part.verify)
    return part
