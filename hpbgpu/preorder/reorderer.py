"""What all ways to reorder source text have in common."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from itertools import chain, islice

import numpy as np

from hpbgpu.core.arrays import Ragged, offsets_of
from hpbgpu.core.errors import DamageError, HpbgpuError
from hpbgpu.core.parts import Part
from hpbgpu.parser.analyser import Analyser
from hpbgpu.parser.trees import LABEL, Trees
from hpbgpu.preorder.link_order import places_in
from hpbgpu.search.protocols import Prepared, Segment
from hpbgpu.text.lattice import Lattice
from hpbgpu.text.lattice_paths import best_arcs, joined

Segments = Sequence[Segment]


class Reorderer:
    """A `SourceStep`. A subclass has `orders` or `lattices`, or both. Threads may share it."""

    gives_lattices = False  # to a decoder, in place of the best order
    needs_trees = True  # if not, it reads at most their tags
    needs_parser = True  # for plain text. If not, it has no `analyses`
    analyser: Analyser | None = None

    def prepare(self, segments: Segments) -> list[Prepared]:
        """A lattice goes to the decoder as it is."""
        sentences = [each for each in segments if not isinstance(each.source, Lattice)]
        reordered = iter(self._reordered(sentences) if sentences else [])
        return [
            _in_place(each.source) if isinstance(each.source, Lattice) else next(reordered)
            for each in segments
        ]

    def analyses(self, segments: Segments) -> Trees:
        """A projective tree for each. One that comes with its segment is kept."""
        given = {number: each.tree for number, each in enumerate(segments) if each.tree}
        others = [number for number in range(len(segments)) if number not in given]
        trees = self._analysed([segments[number].tokens for number in others])
        if not given:
            return trees
        trees = Trees.concatenate([trees, *given.values()])
        return trees.take(np.argsort([*others, *given])).projective()

    def orders(self, segments: Segments, trees: Trees | None = None) -> Ragged:
        """For each segment, its words' positions in the best order. `trees` are its `analyses`."""
        lattices = self.lattices(segments, trees)
        return Ragged.from_rows([each.positions[best_arcs(each)].tolist() for each in lattices])

    def lattices(self, segments: Segments, trees: Trees | None = None) -> list[Lattice]:
        return [
            replace(Lattice.of(tokens), positions=order)
            for tokens, order in self._in_best_order(segments, trees)
        ]

    def line_orders(self, lines: Segments) -> list[list[int]]:
        """`orders` for lines of any length, in the segments that the engine cuts them into."""
        split = [line.split() for line in lines]
        found = self.orders(list(chain.from_iterable(split)))
        rows, orders = map(found.row, range(found.rows)), []
        for segments in split:
            starts = offsets_of(list(map(len, segments)))[:-1]
            orders.append(np.concatenate([start + next(rows) for start in starts]).tolist())
        return orders

    def line_lattices(self, lines: Segments) -> list[Lattice]:
        split = [line.split() for line in lines]
        found = iter(self.lattices(list(chain.from_iterable(split))))
        return [joined(list(islice(found, len(segments)))) for segments in split]

    def named_chunks(self, trees: Trees) -> list[tuple[str, int, int]]:
        """If it works on chunks: each one's kind, start and end."""
        return []

    def swaps(self, segment: Segment) -> list[tuple[int, int, int]]:
        """If it works by swapping neighbouring spans: each swap's start, split and end."""
        return []

    def _reordered(self, segments: Segments) -> list[Prepared]:
        if self.gives_lattices:
            return list(map(_in_place, self.lattices(segments)))
        return self._in_best_order(segments)

    def _in_best_order(self, segments: Segments, trees: Trees | None = None) -> list[Prepared]:
        orders = map(self.orders(segments, trees).row, range(len(segments)))
        return [
            Prepared([segment.tokens[place] for place in order.tolist()], order)
            for segment, order in zip(segments, orders, strict=True)
        ]

    def _analysed(self, sentences: Sequence[Sequence[str]]) -> Trees:
        if not any(sentences):
            return tags_as_trees(Ragged.from_rows([[]] * len(sentences)))
        if self.analyser is None:
            raise HpbgpuError(
                "There is no parser for plain text. Give trees, with input_format=conllu, or "
                "train with a treebank."
            )
        if self.needs_trees:
            return self.analyser.parse(sentences)
        return tags_as_trees(self.analyser.tags(sentences))


def tags_as_trees(tags: Ragged) -> Trees:
    """Chains of words, which only carry the tags."""
    heads = places_in(tags.offsets) - 1
    labels = np.where(heads < 0, LABEL["root"], LABEL["dep"]).astype(np.int32)
    return Trees(tags.offsets, tags.values, heads, labels)


@contextmanager
def naming_damage(part: Part) -> Iterator[None]:
    """Surrounds the loading of a reorderer, which checks its arrays."""
    try:
        yield
    except (HpbgpuError, LookupError, TypeError, ValueError) as error:
        raise DamageError(
            f"{part.folder or 'The source order model'} or its parser is damaged: "
            f"{str(error).removesuffix('.')}. Restore a copy, or train the model again."
        ) from error


def _in_place(lattice: Lattice) -> Prepared:
    """Its arcs carry their own positions."""
    return Prepared(lattice, np.arange(lattice.positions.max(initial=-1) + 1))
