"""Counting each phrase pair's orientations, to the letter as Moses does.

| Kind | A neighbour is |
|---|---|
| word | a link at one corner of the pair, and not at the other |
| phrase | that, or a phrase pair within the length limit |
| hierarchical | that, or a block of any size |

On the next side, Moses asks for a block that *ends* at the next target word, not one that
starts there. So a long neighbour counts on the previous side only.
"""

from __future__ import annotations

from functools import partial

import numpy as np

from hpbgpu.align.links import Bitext
from hpbgpu.core.arrays import Array
from hpbgpu.core.streaming.workspace import Workspace
from hpbgpu.core.trie import pack
from hpbgpu.grammar.blocks import (
    DISCONTINUOUS,
    MONOTONE,
    SOURCE_END,
    SOURCE_START,
    SWAP,
    TARGET_END,
    TARGET_START,
    LinkIndex,
    find_blocks,
)
from hpbgpu.grammar.extract import Extraction
from hpbgpu.grammar.occurrences import Occurrences
from hpbgpu.grammar.table import RuleTable
from hpbgpu.grammar.tallies import tally

SMOOTHING = 0.5
_ANY_LENGTH = 2**30


def train_msd(
    bitext: Bitext, extraction: Extraction, table: RuleTable, kind: str, workspace: Workspace
) -> Array:
    """(rules, 6) float32: ln P of M, S and D towards the previous phrase, then the next."""
    observe = partial(_observe, kind, extraction.limits.span)
    counts = tally(bitext, extraction, table, observe, 6, np.float32, workspace)
    for block in workspace.blocks(len(counts), 128):
        sides = counts[block].reshape(-1, 3) + np.float32(SMOOTHING)
        counts[block] = np.log(sides / sides.sum(1, keepdims=True)).reshape(-1, 6)
    return counts


def _observe(
    kind: str, longest: int, pairs: Bitext, phrases: Array, found: Occurrences
) -> tuple[Array, Array]:
    labels = phrase_orientations(pairs, phrases.take(found.instances[:, 0], axis=0), kind, longest)
    return (6 * found.rules[:, None] + labels + [0, 3]).ravel(), np.ones(labels.size, np.float32)


def phrase_orientations(bitext: Bitext, blocks: Array, kind: str, longest: int) -> Array:
    """(blocks, 2): previous and next. The blocks should come from nearby sentences."""
    if not len(blocks):
        return np.zeros((0, 2), np.int64)
    pair = np.searchsorted(bitext.target.offsets, blocks[:, TARGET_START], side="right") - 1
    marked = bitext.take(np.arange(pair.min(), pair.max() + 1)).with_marks()
    source_shift, target_shift = (
        marked_side.offsets[pair - pair.min()] + 1 - whole.offsets[pair]
        for marked_side, whole in zip(marked[:2], bitext[:2], strict=True)
    )
    start, end = blocks.T[:TARGET_START] + source_shift
    first, after = blocks.T[TARGET_START:] + target_shift

    # (side, blocks): is the target word next to the pair linked before it, or behind it?
    beside = np.stack([first - 1, after])
    links = pack(*marked.link_tokens()[::-1])
    left, right = _holds(links, pack(beside, start - 1)), _holds(links, pack(beside, end))
    left, right = left & ~right, right & ~left
    if kind != "word":
        limit = longest if kind == "phrase" else _ANY_LENGTH
        pairs = range(marked.source.rows)
        others = find_blocks(LinkIndex.of(marked), pairs, (limit, limit), True, margin=1)
        last_word = others[:, TARGET_END] - 1
        left |= _holds(pack(last_word, others[:, SOURCE_END]), pack(beside, start))
        right |= _holds(pack(last_word, others[:, SOURCE_START]), pack(beside, end))
    monotone, swap = np.stack([left[0], right[1]], 1), np.stack([right[0], left[1]], 1)
    return np.select([monotone, swap], [MONOTONE, SWAP], DISCONTINUOUS)


def _holds(keys: Array, wanted: Array) -> Array:
    keys = np.sort(keys)
    return keys[np.minimum(np.searchsorted(keys, wanted), len(keys) - 1)] == wanted
