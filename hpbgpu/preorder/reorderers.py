"""The three ways to reorder source text, behind one interface."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import chain, compress, islice

import numpy as np

from hpbgpu.core.arrays import Ragged, offsets_of
from hpbgpu.core.errors import DamageError, HpbgpuError
from hpbgpu.core.parallel.runtime import Runtime
from hpbgpu.core.parts import Part
from hpbgpu.core.schema import check_settings
from hpbgpu.lm.table import NgramTable
from hpbgpu.parser.analyser import Analyser
from hpbgpu.parser.chunks import KINDS, Chunks, chunks_from_tags, chunks_from_trees
from hpbgpu.parser.parsed import Parsed, split_sentence
from hpbgpu.parser.trees import LABEL, Trees
from hpbgpu.preorder.chunk import rule_file as chunk_file
from hpbgpu.preorder.chunk.lattices import SILENT, Weighted
from hpbgpu.preorder.chunk.rules import ChunkRules
from hpbgpu.preorder.chunk.runs import chunk_tokens
from hpbgpu.preorder.link_order import places_in
from hpbgpu.preorder.stored_rules import rule_lines
from hpbgpu.preorder.tree import rule_file as tree_file
from hpbgpu.preorder.tree.rules import TreeRules
from hpbgpu.settings.preorder import ChunkSettings
from hpbgpu.text.lattice import Lattice
from hpbgpu.text.lattice_paths import best_arcs, joined
from hpbgpu.text.vocabulary import RESERVED, Vocabulary

Sentences = Sequence[Sequence[str]]


class Reorderer:
    """A subclass has `orders` or `lattices`, or both. Threads may share it."""

    gives_lattices = False  # to a decoder, in place of the best order
    needs_trees = True  # if not, it reads only their tags
    analyser: Analyser | None = None

    def analyses(self, sentences: Sentences) -> Trees:
        """A projective tree for each. One that comes with its sentence is kept."""
        given = {n: each.tree for n, each in enumerate(sentences) if isinstance(each, Parsed)}
        others = [number for number in range(len(sentences)) if number not in given]
        trees = self._analysed([sentences[number] for number in others])
        if not given:
            return trees
        trees = Trees.concatenate([trees, *given.values()])
        return trees.take(np.argsort([*others, *given])).projective()

    def orders(self, sentences: Sentences, trees: Trees | None = None) -> Ragged:
        """For each sentence, its words' positions in the best order. `trees` are its `analyses`."""
        lattices = self.lattices(sentences, trees)
        return Ragged.from_rows([each.positions[best_arcs(each)].tolist() for each in lattices])

    def lattices(self, sentences: Sentences, trees: Trees | None = None) -> list[Lattice]:
        orders = map(self.orders(sentences, trees).row, range(len(sentences)))
        return [
            replace(Lattice.of([tokens[place] for place in order.tolist()]), positions=order)
            for tokens, order in zip(sentences, orders, strict=True)
        ]

    def line_orders(self, lines: Sentences) -> list[list[int]]:
        """`orders` for lines of any length, in the pieces that a decoder cuts them into."""
        split = list(map(split_sentence, lines))
        found = self.orders(list(chain.from_iterable(split)))
        rows, orders = map(found.row, range(found.rows)), []
        for pieces in split:
            starts = offsets_of(list(map(len, pieces)))[:-1]
            orders.append(np.concatenate([start + next(rows) for start in starts]).tolist())
        return orders

    def line_lattices(self, lines: Sentences) -> list[Lattice]:
        split = list(map(split_sentence, lines))
        found = iter(self.lattices(list(chain.from_iterable(split))))
        return [joined(list(islice(found, len(pieces)))) for pieces in split]

    def named_chunks(self, trees: Trees) -> list[tuple[str, int, int]]:
        """If it works on chunks: each one's kind, start and end."""
        return []

    def _analysed(self, sentences: Sentences) -> Trees:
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


class TreeReorderer(Reorderer):
    def __init__(self, part: Part) -> None:
        self._rules = TreeRules(tree_file.parse_rules(rule_lines(part), "the stored rules"))

    def orders(self, sentences: Sentences, trees: Trees | None = None) -> Ragged:
        return self._rules.orders(sentences, trees or self.analyses(sentences))


class ChunkReorderer(Reorderer):
    def __init__(self, part: Part) -> None:
        self._rules = ChunkRules(chunk_file.parse_rules(rule_lines(part), "the stored rules"))
        self._settings = ChunkSettings(**part.meta.get("settings", {}))
        check_settings(self._settings, "chunk.")
        self.gives_lattices = bool(part.meta.get("lattices"))
        self.needs_trees = self._settings.chunker == "trees"
        self._words, self._model = Vocabulary(), None
        if "words" in part.arrays:
            self._words = Vocabulary.from_array(part.arrays["words"])
            self._model = part.record("table", NgramTable)
            self._model.check(symbol_count(self._settings, self._words))

    def orders(self, sentences: Sentences, trees: Trees | None = None) -> Ragged:
        return self._weighted(sentences, trees).best_orders()

    def lattices(self, sentences: Sentences, trees: Trees | None = None) -> list[Lattice]:
        return self._weighted(sentences, trees).lattices(list(chain.from_iterable(sentences)))

    def named_chunks(self, trees: Trees) -> list[tuple[str, int, int]]:
        _, kinds, starts, ends = (column.tolist() for column in chunks_of(trees, self._settings))
        return list(zip((KINDS[kind] for kind in kinds), starts, ends, strict=True))

    def _weighted(self, sentences: Sentences, trees: Trees | None) -> Weighted:
        trees = trees or self.analyses(sentences)
        chunks = chunks_of(trees, self._settings)
        symbols = symbols_of(self._words.encode(sentences), trees, chunks, self._settings)
        return Weighted(self._rules.graph(chunks), symbols, self._model, self._settings.arcs)


class OrderReorderer(Reorderer):
    """The source order model of `system=syntax`."""

    gives_lattices = True

    def __init__(self, parts: Mapping[str, Part], runtime: Runtime) -> None:
        from hpbgpu.preorder.order.orderer import Orderer

        self._orderer = Orderer(dict(parts), runtime)
        self.analyser = self._orderer.analyser

    def lattices(self, sentences: Sentences, trees: Trees | None = None) -> list[Lattice]:
        """A sentence that comes with no tree is reordered over its several best parses."""
        known = [isinstance(each, Parsed) or not each for each in sentences]
        parsed = list(compress(sentences, known))
        others = [each for each, has_tree in zip(sentences, known, strict=True) if not has_tree]
        given = iter(self._orderer.lattices(parsed, self.analyses(parsed)) if parsed else [])
        found = iter(self._orderer.lattices(others) if others else [])
        return [next(given if has_tree else found) for has_tree in known]


def load_reorderer(parts: Mapping[str, Part], runtime: Runtime) -> Reorderer:
    """From the part "preorder" or "order", and "parser" if there is one. It checks their arrays."""
    part = parts.get("preorder") or parts["order"]
    try:
        if "preorder" not in parts:
            return OrderReorderer(parts, runtime)
        reorderer = {"tree": TreeReorderer, "chunk": ChunkReorderer}[part.meta["kind"]](part)
        reorderer.analyser = Analyser(parts["parser"], runtime) if "parser" in parts else None
    except (HpbgpuError, LookupError, TypeError, ValueError) as error:
        raise DamageError(
            f"{part.folder or 'The source order model'} or its parser is damaged: "
            f"{str(error).removesuffix('.')}. Restore a copy, or train the model again."
        ) from error
    return reorderer


def tags_as_trees(tags: Ragged) -> Trees:
    """Chains of words, which only carry the tags."""
    heads = places_in(tags.offsets) - 1
    labels = np.where(heads < 0, LABEL["root"], LABEL["dep"]).astype(np.int32)
    return Trees(tags.offsets, tags.values, heads, labels)


def chunks_of(trees: Trees, settings: ChunkSettings) -> Chunks:
    if settings.chunker == "trees":
        return chunks_from_trees(trees)
    return chunks_from_tags(Ragged(trees.tags, trees.offsets))


def symbols_of(text: Ragged, trees: Trees, chunks: Chunks, settings: ChunkSettings) -> Ragged:
    """What the n-gram model reads for each word."""
    if settings.ngrams != "chunk":
        return text if settings.ngrams == "word" else Ragged(trees.tags + RESERVED, text.offsets)
    symbols = np.full(len(text.values), SILENT, np.int32)
    symbols[chunk_tokens(chunks).offsets[:-1]] = chunks.kinds + RESERVED
    return Ragged(symbols, text.offsets)


def symbol_count(settings: ChunkSettings, words: Vocabulary) -> int:
    return len(words) if settings.ngrams == "word" else RESERVED + len(KINDS)
