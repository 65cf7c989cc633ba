"""How much memory there is, how much is in use, and keeping mapped files from filling it."""

from __future__ import annotations

import ctypes
import mmap
import os
import re
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from hpbgpu.core.mapped import drop_pages, mapped_bytes

_FULL = 0.6  # of a budget; the rest is for what comes in before the next look
_SECONDS_BUSY, _SECONDS_IDLE = 0.002, 0.05  # between looks
_LARGEST_HEAP_BLOCK = 2**25 - 2**16  # just under glibc's limit


def release_freed_memory() -> None:
    """Return freed memory to the system.

    glibc keeps the space of small freed arrays, and large new ones can't reuse it.
    """
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)


def parse_size(text: str) -> int | None:
    """Bytes, from `2GB`, `1.5 GiB` or `800M`."""
    match = re.fullmatch(r"\s*([0-9]{1,9}(?:\.[0-9]*)?)\s*([MGT])(i?)B?\s*", text, re.IGNORECASE)
    if not match:
        return None
    base = 1024 if match[3] else 1000
    return int(float(match[1]) * base ** (2 + "MGT".index(match[2].upper())))


def shown_size(size: float) -> str:
    return f"{size / 1e9:.1f} GB" if size >= 9.995e8 else f"{max(size / 1e6, 1):.0f} MB"


def allowed_memory(root: Path = Path("/")) -> int:
    """The machine's memory in bytes, or less if a control group limits this process."""
    limits = [8 * 10**9]
    with suppress(AttributeError, ValueError, OSError):
        limits = [os.sysconf("SC_PHYS_PAGES") * mmap.PAGESIZE]
    with suppress(OSError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            if controllers in ("", "memory"):
                name = "memory.limit_in_bytes" if controllers else "memory.max"
                for level in (Path(group.lstrip("/")), *Path(group.lstrip("/")).parents):
                    with suppress(OSError, ValueError):  # not mounted there, or "max"
                        path = root / "sys/fs/cgroup" / controllers / level / name
                        limits.append(int(path.read_text()))
    return min(limits)


def resident() -> tuple[int, int]:
    """Bytes in use: all, and those of files. Both are 0 where the system does not say."""
    try:
        with open("/proc/self/statm", "rb", buffering=0) as stream:
            _, total, of_files, *_ = stream.read(200).split()
    except OSError:
        return 0, 0
    return int(total) * mmap.PAGESIZE, int(of_files) * mmap.PAGESIZE


def highest_resident() -> int:
    """The most bytes that the process has had in memory, or 0 if the system does not say."""
    with suppress(OSError):
        if match := re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text()):
            return 1024 * int(match[1])
    return 0


class _Relief:
    """Drops the pages of mapped files when memory is getting full.

    Loaded libraries count as mapped files too, so it remembers how much the last drop left.
    """

    left = 0

    def __call__(self, budget: int) -> int:
        """Drop the pages of mapped files if memory is getting full. Returns what was in use."""
        total, of_files = resident()
        self.left = min(self.left, of_files)
        if total > _FULL * budget and of_files - self.left > budget // 16:
            drop_pages()
            self.left = resident()[1]
        return total


relieve = _Relief()


@dataclass
class Peak:
    bytes: int = 0


@contextmanager
def within(budget: int, look: Callable[[], None] = lambda: None) -> Iterator[Peak]:
    """Relieve memory from a thread, for code that reads mapped files where it likes.

    The thread also calls `look` many times a second.
    """
    peak, before, done = Peak(), highest_resident(), threading.Event()

    def watch() -> None:
        while True:
            used = relieve(budget)
            peak.bytes = max(peak.bytes, used)
            look()
            could_fill = used + mapped_bytes() > budget
            if done.wait(_SECONDS_BUSY if could_fill else _SECONDS_IDLE):
                return

    thread = threading.Thread(target=watch, name="hpbgpu-memory", daemon=True)
    thread.start()
    try:
        yield peak
    finally:
        done.set()
        thread.join()
        after = highest_resident()
        peak.bytes = max(peak.bytes, resident()[0], after if after > before else 0)


def reuse_freed_memory() -> None:
    """Have glibc keep a batch's freed arrays for the next one: touching new pages is slow.

    When a program frees a large block, glibc starts to take blocks up to that size from its heap,
    and keeps twice as much free there. So this changes no setting, and elsewhere does nothing.
    """
    np.empty(_LARGEST_HEAP_BLOCK, np.uint8)
