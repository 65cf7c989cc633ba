"""The package's logger and its progress bars. Both write to standard error."""

from __future__ import annotations

import logging
from collections.abc import Iterable
from typing import TypeVar

Item = TypeVar("Item")

log = logging.getLogger("hpbgpu")


def progress(items: Iterable[Item], what: str, total: int | None = None) -> Iterable[Item]:
    """Show a bar while iterating, if logging is on and standard error is a terminal."""
    if not log.isEnabledFor(logging.INFO):
        return items
    from tqdm import tqdm

    bar: Iterable[Item] = tqdm(items, desc=what, total=total, leave=False, disable=None)
    return bar
