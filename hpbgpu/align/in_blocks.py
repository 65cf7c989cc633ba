"""Aligning a large corpus in blocks, each of which is learned from alone.

The blocks follow from the corpus and `align.block_words`, so neither memory nor workers change
a link.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from itertools import pairwise
from pathlib import Path

import numpy as np

from hpbgpu.align.aligner import align
from hpbgpu.core.arrays import Ragged
from hpbgpu.core.errors import DamageError, HpbgpuError
from hpbgpu.core.memory import release_freed_memory, shown_size
from hpbgpu.core.parts import Part
from hpbgpu.core.progress import log
from hpbgpu.core.streaming.workspace import RaggedColumn, Workspace, some_rows
from hpbgpu.settings.tables import AlignSettings

_WORD_BYTES = {"eflomal": 120, "fast_align": 300}  # for each word of either side, on news text
_BASE_BYTES = 400 * 10**6  # Python with its libraries


def blocks_of(source: Ragged, target: Ragged, settings: AlignSettings) -> list[range]:
    """Cut the pairs into as few blocks as `block_words` allows, of about equal size."""
    before = source.offsets + target.offsets
    count = -(-int(before[-1]) // settings.block_words)
    cuts = np.searchsorted(before, np.arange(count + 1) * int(before[-1]) // count)
    return [range(*bounds) for bounds in pairwise(np.unique(cuts).tolist())]


def align_in_blocks(
    source: Ragged,
    target: Ragged,
    settings: AlignSettings,
    workspace: Workspace,
    checkpoints: Path | None = None,
) -> Ragged:
    """The links of the whole corpus, aligned one block at a time.

    Finished blocks are saved in the folder `checkpoints`, so an interrupted run resumes there.
    """
    blocks, workers = blocks_of(source, target, settings), workspace.workers
    words = (len(source.values) + len(target.values)) // len(blocks)
    _check_memory(words, _WORD_BYTES[settings.method], workspace.budget)
    places = [checkpoints and checkpoints / f"block-{pairs.start}" for pairs in blocks]
    saved = list(map(_load, places))
    work = partial(_align, settings, workers.threads)
    missing = (
        (some_rows(source, pairs), some_rows(target, pairs))
        for pairs, links in zip(blocks, saved, strict=True)
        if links is None
    )
    # Here the threads share one block, since each block in hand takes much memory.
    results: Iterator[Ragged] = (workers.spread if workers.cluster else map)(work, missing)
    column = RaggedColumn(workspace, np.int32, 2)
    for number, (place, links) in enumerate(zip(places, saved, strict=True), 1):
        if links is None:
            links = next(results)
            if place and len(blocks) > 1:
                Part.of(links=links).save(place)
                log.info("Aligned block %d of %d.", number, len(blocks))
        column.append(links)
        workspace.relieve()
    return column.finish()


def _check_memory(words: int, word_bytes: int, budget: int) -> None:
    if (needed := _BASE_BYTES + words * word_bytes) > budget:
        fitting = max(budget - _BASE_BYTES, 0) // word_bytes // 1000 * 1000
        raise HpbgpuError(
            f"Aligning {words:,} words at once takes about {shown_size(needed)}, and memory is "
            f"{shown_size(budget)}. Raise memory=, or add align.block_words={fitting}, which "
            "gives somewhat poorer links."
        )


def _align(settings: AlignSettings, threads: int, sides: tuple[Ragged, Ragged]) -> Ragged:
    links = align(*sides, settings, threads)
    release_freed_memory()
    return links


def _load(place: Path | None) -> Ragged | None:
    with suppress(DamageError):  # never saved, or cut off
        if place:
            part = Part.open(place)
            part.verify()
            return part.record("links", Ragged)
    return None
