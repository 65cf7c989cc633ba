"""Word links, and a corpus that has them."""

from __future__ import annotations

import re
from typing import NamedTuple

import numpy as np

from hpbgpu.core.arrays import Array, Ragged
from hpbgpu.text.vocabulary import with_marks

_LINK = re.compile(r"([0-9]{1,9})[-?p]([0-9]{1,9})")


class Bitext(NamedTuple):
    source: Ragged
    target: Ragged
    links: Ragged  # values (links, 2): source and target position in the sentence, from 0

    def take(self, pairs: Array) -> Bitext:
        return Bitext(*(side.take(pairs) for side in self))

    def link_tokens(self) -> tuple[Array, Array]:
        """Each link's two ends, as positions in the whole text."""
        pair, links = self.links.owners(), self.links.values
        return self.source.offsets[pair] + links[:, 0], self.target.offsets[pair] + links[:, 1]

    def with_marks(self) -> Bitext:
        """Add start and end marks to both sides, linked to each other."""
        ends = np.stack([self.source.lengths, self.target.lengths], 1) + 1
        pairs = np.arange(self.source.rows)
        links = sorted_links(
            np.concatenate([pairs, self.links.owners(), pairs]),
            np.concatenate([np.zeros_like(ends), self.links.values + 1, ends]),
            len(pairs),
        )
        return Bitext(with_marks(self.source), with_marks(self.target), links)


def sorted_links(pair: Array, links: Array, pairs: int) -> Ragged:
    """Links by pair, then target, then source position, with no repeats."""
    order = np.lexsort((links[:, 0], links[:, 1], pair))
    pair, links = pair[order], links[order].astype(np.int32)
    new = np.ones(len(pair), np.bool_)
    new[1:] = (pair[1:] != pair[:-1]) | np.any(links[1:] != links[:-1], axis=1)
    return Ragged.from_lengths(links[new], np.bincount(pair[new], minlength=pairs))


def parse_link(spelling: str) -> tuple[int, int]:
    """A link's two positions, or (-1, -1) if it is not one."""
    match = _LINK.fullmatch(spelling)
    return (int(match[1]), int(match[2])) if match else (-1, -1)


def format_links(links: Array) -> str:
    return " ".join(f"{source}-{target}" for source, target in sorted(links.tolist()))
