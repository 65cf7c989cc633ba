"""Which source word each target word is affiliated with, and the words around that one."""

from __future__ import annotations

import numpy as np

from hpbgpu.core.arrays import Array, Ragged
from hpbgpu.core.jit import Number, inline, kernel
from hpbgpu.text.vocabulary import BEGIN, END


@inline
def affiliation(links: Array, target: Number, gap: Number, other_gap: Number) -> Number:
    """The source position for a target one: its middle link, or else that of the nearest linked
    word, the right one of two. `links` are in target order; those of the two gaps don't count."""
    first, count, least = 0, 0, 2**30
    for row in range(len(links)):
        linked = links[row, 1]
        if linked != gap and linked != other_gap:
            distance = 2 * abs(linked - target) + (linked < target)
            if distance < least:
                first, count, least = row, 0, distance
            count += distance == least
    return links[first + (count - 1) // 2, 0] if count else 0


def affiliations(links: Ragged, target: Ragged) -> Array:
    """For each token of the target text, a position in its source sentence."""
    found = np.empty(len(target.values), np.int64)
    _affiliate(links, target.offsets, found)
    return found


@kernel
def _affiliate(links: Ragged, offsets: Array, found: Array) -> None:
    for pair in range(len(offsets) - 1):
        pair_links = links.values[links.offsets[pair] : links.offsets[pair + 1]]
        for token in range(offsets[pair], offsets[pair + 1]):
            found[token] = affiliation(pair_links, token - offsets[pair], -1, -1)


def windows(words: Array, reach: int, neighbours: Array | None = None) -> Array:
    """(tokens, 2 * reach + 1): the words around each token of a text with marks, which repeat
    past a sentence's ends. In a lattice, `neighbours` has the token before each, and after it."""
    tokens = np.arange(len(words))
    before, after = (tokens - 1, tokens + 1) if neighbours is None else neighbours.T
    before, after = np.where(words == BEGIN, tokens, before), np.where(words == END, tokens, after)
    columns = [tokens]
    for _ in range(reach):
        columns = [before[columns[0]], *columns, after[columns[-1]]]
    return words[np.column_stack(columns)]
