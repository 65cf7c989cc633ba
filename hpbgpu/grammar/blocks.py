"""Consistent blocks: the one notion behind rule extraction and every orientation count.

A block pairs a source span with a target span, holds a link, and no link leaves it.
Positions count through the whole text, and spans are half open.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hpbgpu.align.links import Bitext
from hpbgpu.core.arrays import Array, offsets_of
from hpbgpu.core.jit import inline, kernel

# The columns of an array of blocks.
SOURCE_START, SOURCE_END, TARGET_START, TARGET_END = range(4)
# Orientations, and the sides of a block (in the target) that they are judged on.
MONOTONE, SWAP, DISCONTINUOUS = range(3)
LEFT, RIGHT = range(2)

_FAR = 2**62


class LinkIndex(NamedTuple):
    source_offsets: Array  # (pairs + 1,)
    target_offsets: Array
    source_links: Array  # (source tokens + 1,): how many links end before each token
    target_links: Array
    sources: Array  # (links,): the source end of each link, in target order

    @classmethod
    def of(cls, bitext: Bitext) -> LinkIndex:
        sources, targets = bitext.link_tokens()
        return cls(
            bitext.source.offsets,
            bitext.target.offsets,
            offsets_of(np.bincount(sources, minlength=len(bitext.source.values))),
            offsets_of(np.bincount(targets, minlength=len(bitext.target.values))),
            sources,
        )


@inline
def widen(index: LinkIndex, target: int, start: int, end: int) -> tuple[int, int]:
    """Stretch a source span over the links of one more target word."""
    first, last = index.target_links[target], index.target_links[target + 1] - 1
    if first <= last:
        return min(start, index.sources[first]), max(end, index.sources[last] + 1)
    return start, end


@inline
def source_links(index: LinkIndex, start: int, end: int) -> int:
    return index.source_links[end] - index.source_links[start]


@inline
def target_links(index: LinkIndex, start: int, end: int) -> int:
    return index.target_links[end] - index.target_links[start]


def find_blocks(
    index: LinkIndex, pairs: range, longest: tuple[int, int], loose: bool, margin: int = 0
) -> Array:
    """All blocks of at most `longest` (source, target) words, (blocks, 4), by target start.

    Loose blocks may have unaligned edge words. `margin` words at each end stay outside.
    """
    room = 16 * int(index.target_offsets[pairs.stop] - index.target_offsets[pairs.start])
    while True:
        blocks = np.empty((room, 4), np.int32)
        count = _find_blocks(index, pairs.start, pairs.stop, longest, loose, margin, blocks)
        if count <= room:
            return blocks[:count].copy()
        room = count


@kernel
def _find_blocks(
    index: LinkIndex,
    first_pair: int,
    end_pair: int,
    longest: tuple[int, int],
    loose: bool,
    margin: int,
    blocks: Array,
) -> int:
    count = 0
    for pair in range(first_pair, end_pair):
        lowest = index.source_offsets[pair] + margin
        highest = index.source_offsets[pair + 1] - margin
        sentence_end = index.target_offsets[pair + 1] - margin
        for first in range(index.target_offsets[pair] + margin, sentence_end):
            if not loose and target_links(index, first, first + 1) == 0:
                continue
            low, high = _FAR, -1
            for last in range(first, min(sentence_end, first + longest[1])):
                low, high = widen(index, last, low, high)
                if high < 0 or (not loose and target_links(index, last, last + 1) == 0):
                    continue
                if high - low > longest[0]:
                    break
                links = target_links(index, first, last + 1)
                for start in range(low, max(lowest, high - longest[0]) - 1, -1):
                    for end in range(high, min(highest, start + longest[0]) + 1):
                        if source_links(index, start, end) != links:
                            break
                        if not loose and (start < low or end > high):
                            break
                        if count < len(blocks):
                            block = blocks[count]
                            block[SOURCE_START], block[SOURCE_END] = start, end
                            block[TARGET_START], block[TARGET_END] = first, last + 1
                        count += 1
    return count


def orientations(index: LinkIndex, blocks: Array, longest: int = _FAR) -> Array:
    """Each block's LEFT and RIGHT orientation, (blocks, 2).

    Adjacent blocks have any size, or at most `longest` words a side.
    """
    pairs = np.searchsorted(index.target_offsets, blocks[:, TARGET_START], side="right") - 1
    found = np.empty((len(blocks), 2), np.int8)
    _orientations(index, np.ascontiguousarray(blocks, np.int32), pairs, longest, found)
    return found


@kernel
def _orientations(
    index: LinkIndex, blocks: Array, pairs: Array, longest: int, found: Array
) -> None:
    for row in range(len(blocks)):
        for side in range(2):
            found[row, side] = _orientation(index, blocks[row], pairs[row], side, longest)


@inline
def _orientation(index: LinkIndex, block: Array, pair: int, side: int, longest: int) -> int:
    """Grow a neighbour away from the block until it is consistent and touches it in the source."""
    start, stop, step = block[TARGET_END] + 0, index.target_offsets[pair + 1], 1
    if side == LEFT:
        start, stop, step = block[TARGET_START] - 1, index.target_offsets[pair] - 1, -1
    low, high, links = _FAR, -1, 0
    for word in range(start, stop, step):
        low, high = widen(index, word, low, high)
        links += target_links(index, word, word + 1)
        if links == 0:
            continue
        if max(abs(word - start) + 1, high - low) > longest:
            break
        if high <= block[SOURCE_START]:
            if source_links(index, low, block[SOURCE_START]) == links:
                return MONOTONE if side == LEFT else SWAP
        elif low >= block[SOURCE_END]:
            if source_links(index, block[SOURCE_END], high) == links:
                return SWAP if side == LEFT else MONOTONE
        else:
            break
    return DISCONTINUOUS
