"""A bitext in blocks that each fit in memory."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from hpbgpu.align.links import Bitext
from hpbgpu.core.streaming.workspace import Column, Workspace, some_rows
from hpbgpu.grammar.blocks import LinkIndex

_WORD_BYTES = 100  # of working memory, for each word of either side


def some_pairs(bitext: Bitext, pairs: range) -> Bitext:
    return Bitext(*(some_rows(side, pairs) for side in bitext))


def sentence_chunks(bitext: Bitext, words: int) -> Iterator[range]:
    """Runs of pairs with about so many source words."""
    chunk = bitext.source.offsets[:-1] // words
    bounds = [*np.flatnonzero(np.diff(chunk, prepend=-1)).tolist(), bitext.source.rows]
    return (range(*bound) for bound in pairwise(bounds))


def bitext_blocks(bitext: Bitext, workspace: Workspace) -> Iterator[Bitext]:
    for pairs in workspace.groups(bitext.source.lengths + bitext.target.lengths, _WORD_BYTES):
        workspace.relieve()
        yield some_pairs(bitext, pairs)


def link_index(bitext: Bitext, workspace: Workspace) -> LinkIndex:
    """What `LinkIndex.of` gives, built a block at a time to stay within the memory budget."""
    source_links, target_links, sources = (Column(workspace, np.int64) for _ in range(3))
    source_links.append(np.zeros(1))
    target_links.append(np.zeros(1))
    for block in bitext_blocks(bitext, workspace):
        index, links, words = LinkIndex.of(block), sources.rows, source_links.rows - 1
        source_links.append(index.source_links[1:] + links)
        target_links.append(index.target_links[1:] + links)
        sources.append(index.sources + words)
    columns = (column.finish() for column in (source_links, target_links, sources))
    return LinkIndex(bitext.source.offsets, bitext.target.offsets, *columns)
