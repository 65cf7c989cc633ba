"""A bitext in pieces that each fit in memory."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from hpbgpu.align.links import Bitext
from hpbgpu.core.streaming.workspace import Column, Workspace, some_rows
from hpbgpu.grammar.blocks import LinkIndex

_WORD_BYTES = 100  # of working memory, for each word of either side


def some_pairs(bitext: Bitext, pairs: range) -> Bitext:
    return Bitext(*(some_rows(side, pairs) for side in bitext))


def pieces_of(bitext: Bitext, space: Workspace) -> Iterator[Bitext]:
    for pairs in space.groups(bitext.source.lengths + bitext.target.lengths, _WORD_BYTES):
        space.relieve()
        yield some_pairs(bitext, pairs)


def link_index(bitext: Bitext, space: Workspace) -> LinkIndex:
    """The same as `LinkIndex.of`."""
    source_links, target_links, sources = (Column(space, np.int64) for _ in range(3))
    source_links.append(np.zeros(1))
    target_links.append(np.zeros(1))
    for piece in pieces_of(bitext, space):
        own, links, words = LinkIndex.of(piece), sources.rows, source_links.rows - 1
        source_links.append(own.source_links[1:] + links)
        target_links.append(own.target_links[1:] + links)
        sources.append(own.sources + words)
    columns = (column.finish() for column in (source_links, target_links, sources))
    return LinkIndex(bitext.source.offsets, bitext.target.offsets, *columns)
