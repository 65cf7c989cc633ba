"""A decoder that puts its source text in order first."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple, Self

import numpy as np

from hpbgpu.align.links import sorted_links
from hpbgpu.core.arrays import Array, Ragged
from hpbgpu.search.contract import Batch
from hpbgpu.search.decoder import Decoder, Searched
from hpbgpu.search.translations import Translations
from hpbgpu.text.lattice import Lattice, Source

if TYPE_CHECKING:
    from hpbgpu.preorder.reorderers import Reorderer


class Prepared(NamedTuple):
    source: Source
    origins: Array  # for each position that the decoder's links name, the one in the sentence


@dataclass(kw_only=True)
class Reordered(Translations):
    origins: Ragged  # a row for each sentence

    def in_original(self, links: Ragged) -> Ragged:
        """The translations' links, from where their words stood before."""
        rows, (sources, targets) = links.owners(), links.values.T
        sources = self.origins.values[self.origins.offsets[self.sentences[rows]] + sources]
        return sorted_links(rows, np.column_stack([sources, targets]), links.rows)


class PreorderingDecoder(Decoder):
    """Lattices go to the inner decoder as they are."""

    def __init__(self, inner: Decoder, reorderer: Reorderer) -> None:
        super().__init__(inner.system, inner.settings, inner.runtime, inner.transfer)
        self.inner, self.reorderer = inner, reorderer
        self._kept: dict[tuple[str, ...], Prepared] = {}
        self._keeps = False

    def with_weights(self, weights: Array) -> Self:
        """Tuning decodes the same text with each of these, so they share its reorderings."""
        other = type(self)(self.inner.with_weights(weights), self.reorderer)
        other._kept, other._keeps = self._kept, True
        return other

    def search(self, sentences: Sequence[Source], all_edges: bool) -> Searched:
        return self.inner.search([each.source for each in self.prepared(sentences)], all_edges)

    def decode(self, sentences: Sequence[Source], size: int = 0) -> Reordered:
        sources, origins = zip(*self.prepared(sentences), strict=True)
        rows = Ragged.from_lengths(np.concatenate(origins), list(map(len, origins)))
        return Reordered(**vars(self.inner.decode(sources, size)), origins=rows)

    def edge_values(self, searched: Searched, edges: Array) -> list[Array]:
        return searched.decoder.edge_values(searched, edges)

    def unlisted_scores(self, batch: Batch, edges: Array) -> Array:
        return self.inner.unlisted_scores(batch, edges)

    def prepared(self, sentences: Sequence[Source]) -> list[Prepared]:
        found, new = dict[int, Prepared](), dict[int, Sequence[str]]()
        for number, sentence in enumerate(sentences):
            if isinstance(sentence, Lattice):
                found[number] = _in_place(sentence)
            elif self._keeps and tuple(sentence) in self._kept:
                found[number] = self._kept[tuple(sentence)]
            else:
                new[number] = sentence
        if new:
            found.update(zip(new, self._reordered(list(new.values())), strict=True))
        if self._keeps:
            self._kept.update((tuple(tokens), found[number]) for number, tokens in new.items())
        return [found[number] for number in range(len(sentences))]

    def _reordered(self, sentences: list[Sequence[str]]) -> list[Prepared]:
        if self.reorderer.gives_lattices:
            return list(map(_in_place, self.reorderer.lattices(sentences)))
        orders = map(self.reorderer.orders(sentences).row, range(len(sentences)))
        return [
            Prepared([tokens[position] for position in order.tolist()], order)
            for tokens, order in zip(sentences, orders, strict=True)
        ]


def _in_place(lattice: Lattice) -> Prepared:
    """Its arcs carry their own positions."""
    return Prepared(lattice, np.arange(lattice.positions.max(initial=-1) + 1))
