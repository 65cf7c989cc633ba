"""The links of all rule shapes, seen as the lexicalised models see them."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hpbgpu.core.arrays import Array
from hpbgpu.grammar.blocks import LinkIndex
from hpbgpu.grammar.table import Shapes


class ShapeLinks(NamedTuple):
    """One entry a link, in target order.

    A link's *rank* counts the aligned source symbols before it. Adjacent ranks are adjacent
    symbols once unaligned words are skipped, which is what the papers' widening does.
    """

    shape: Array
    item: Array  # in the target: run 0, gap 0, run 1, gap 1 and run 2 are items 0 to 4
    rank: Array
    target: Array  # its target token, counted through all shapes
    last_rank: Array  # (shapes,)
    link_index: LinkIndex

    @classmethod
    def of(cls, shapes: Shapes) -> ShapeLinks:
        bitext = shapes.as_bitext()
        index, shape = LinkIndex.of(bitext), shapes.links.owners()
        aligned = aligned_before(index.source_links)
        first = aligned[index.source_offsets]
        item = items(shapes.gaps()[shape, :, 1], shapes.links.values[:, 1])
        rank = aligned[index.sources] - first[shape]
        return cls(shape, item, rank, bitext.link_tokens()[1], np.diff(first) - 1, index)


def items(gaps: Array, positions: Array) -> Array:
    """The item at each position of one side, given that side's gap positions, (n, 2)."""
    passed = (gaps >= 0) * (np.sign(positions[:, None] - gaps) + 1)
    return passed.sum(1)


def aligned_before(links_before: Array) -> Array:
    """From a `LinkIndex`'s counts of links, the count of aligned tokens before each token."""
    return np.append(0, np.cumsum(np.diff(links_before) > 0))
