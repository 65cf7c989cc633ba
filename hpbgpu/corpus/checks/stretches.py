"""Stretches of a corpus in which most pairs have some fault. Single odd pairs are in any corpus."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from hpbgpu.core.arrays import Array
from hpbgpu.corpus.parallel import Parallel
from hpbgpu.corpus.stored_lines import StoredLines

_LISTED = 3


def stretches(faulty: Array, pairs: Array, window: int = 40, share: float = 0.6) -> list[range]:
    """`faulty` has a flag for each of `pairs`. In a stretch, `share` of each window is set."""
    window = min(window, max(len(faulty), window // 4))
    sums = np.append(0, np.cumsum(faulty))
    starts = np.flatnonzero(sums[window:] - sums[:-window] >= share * window)
    found = []
    for run in np.split(starts, np.flatnonzero(np.diff(starts) > window) + 1):
        if len(run):
            inside = run[0] + np.flatnonzero(faulty[run[0] : run[-1] + window])
            found.append(range(pairs[inside[0]], pairs[inside[-1]] + 1))
    return found


def spans(text: Parallel[StoredLines], found: Sequence[range]) -> str:
    ends = (f"{text.line_of(each[0])} to {text.line_of(each[-1])}" for each in found[:_LISTED])
    return "about lines " + ", ".join(ends) + ", …" * (len(found) > _LISTED)
