"""Held-out pairs that training has too. The model recites them, so they tune and test nothing."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from hpbgpu.core.arrays import Array
from hpbgpu.core.progress import log
from hpbgpu.corpus.parallel import Parallel
from hpbgpu.corpus.stored_lines import StoredLines

# Pairs that differ in case or spacing alone are in any large text, so a fair sample has a few.
_MOST_NEAR_SHARE = 0.03


def pair_keys(text: Parallel[StoredLines], reference: int = 0) -> Array:
    """A 64-bit hash of each pair, whatever its case and spacing. It holds for this process only."""
    keys = (
        hash(("".join(source.casefold().split()), "".join(target.casefold().split())))
        for source, target in zip(text.source, text.targets[reference], strict=True)
    )
    return np.fromiter(keys, np.int64, len(text.source))


def overlap(
    held_out: Parallel[StoredLines], setting: str, train: Parallel[StoredLines], trained: Array
) -> Iterator[str]:
    """`trained` are the `pair_keys` of `train`."""
    keys = np.array([pair_keys(held_out, number) for number in range(len(held_out.targets))])
    found = np.flatnonzero(np.isin(trained, keys) & (train.source.sizes > 0))
    copies = np.flatnonzero(np.isin(keys, trained[found]).any(0)).tolist()
    if not copies:
        return
    problem = (
        f"{len(copies)} of {keys.shape[1]} pairs are in the training data too "
        f"(line {held_out.lines_of(copies)})"
    )
    pairs = {(held_out.source[pair], side[pair]) for side in held_out.targets for pair in copies}
    is_exact = any((train.source[pair], train.targets[0][pair]) in pairs for pair in found.tolist())
    if not is_exact and len(copies) <= _MOST_NEAR_SHARE * keys.shape[1]:
        log.info("%s: %s, in another case or spacing.", held_out.name, problem)
        return
    harm = "tuning will favour reciting" if setting == "data.dev" else "the scores will be too high"
    yield f"{problem}, so {harm}. Remove them from data.train or from {setting}."
