"""The package's logger and its progress bars. Both write to standard error."""

from __future__ import annotations

import logging
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import TypeVar

Item = TypeVar("Item")

log = logging.getLogger("hpbgpu")


class _Copier(logging.Filter):
    """Sees every record, and lets through those that the logger would have let through anyway."""

    def __init__(self, copy: Callable[[logging.LogRecord], None], shown_level: int) -> None:
        super().__init__()
        self._copy, self.shown_level = copy, shown_level

    def filter(self, record: logging.LogRecord) -> bool:
        self._copy(record)
        return record.levelno >= self.shown_level


@contextmanager
def copying_log(copy: Callable[[logging.LogRecord], None]) -> Iterator[None]:
    """`copy` gets each record from INFO up. The program's handlers get no more than before."""
    level, copier = log.level, _Copier(copy, log.getEffectiveLevel())
    log.addFilter(copier)
    log.setLevel(min(copier.shown_level, logging.INFO))
    try:
        yield
    finally:
        log.setLevel(level)
        log.removeFilter(copier)


def progress(items: Iterable[Item], what: str, total: int | None = None) -> Iterable[Item]:
    """Show a bar while iterating, if logging is on and standard error is a terminal."""
    hidden = (each.shown_level > logging.INFO for each in log.filters if isinstance(each, _Copier))
    if not log.isEnabledFor(logging.INFO) or any(hidden):
        return items
    from tqdm import tqdm

    bar: Iterable[Item] = tqdm(items, desc=what, total=total, leave=False, disable=None)
    return bar
