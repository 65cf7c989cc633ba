"""Tree rules and chunk rules as a step before the search."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from hpbgpu.core.arrays import Ragged
from hpbgpu.core.parallel.runtime import Runtime
from hpbgpu.core.parts import Part
from hpbgpu.core.schema import check_settings
from hpbgpu.lm.table import NgramTable
from hpbgpu.parser.analyser import Analyser
from hpbgpu.parser.chunks import KINDS, Chunks, chunks_from_tags, chunks_from_trees
from hpbgpu.parser.trees import Trees
from hpbgpu.preorder.chunk import rule_file as chunk_file
from hpbgpu.preorder.chunk.lattices import SILENT, Weighted
from hpbgpu.preorder.chunk.rules import ChunkRules
from hpbgpu.preorder.chunk.runs import chunk_tokens
from hpbgpu.preorder.reorderer import Reorderer, Segments, naming_damage
from hpbgpu.preorder.stored_rules import rule_lines
from hpbgpu.preorder.tree import rule_file as tree_file
from hpbgpu.preorder.tree.rules import TreeRules
from hpbgpu.settings.preorder import ChunkSettings
from hpbgpu.text.lattice import Lattice
from hpbgpu.text.vocabulary import RESERVED, Vocabulary


class TreeReorderer(Reorderer):
    def __init__(self, part: Part) -> None:
        self._rules = TreeRules(tree_file.parse_rules(rule_lines(part), "the stored rules"))

    def orders(self, segments: Segments, trees: Trees | None = None) -> Ragged:
        return self._rules.orders(
            [each.tokens for each in segments], trees or self.analyses(segments)
        )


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

    def orders(self, segments: Segments, trees: Trees | None = None) -> Ragged:
        return self._weighted(segments, trees).best_orders()

    def lattices(self, segments: Segments, trees: Trees | None = None) -> list[Lattice]:
        return self._weighted(segments, trees).lattices(
            [token for each in segments for token in each.tokens]
        )

    def named_chunks(self, trees: Trees) -> list[tuple[str, int, int]]:
        _, kinds, starts, ends = (column.tolist() for column in chunks_of(trees, self._settings))
        return list(zip((KINDS[kind] for kind in kinds), starts, ends, strict=True))

    def _weighted(self, segments: Segments, trees: Trees | None) -> Weighted:
        trees = trees or self.analyses(segments)
        chunks = chunks_of(trees, self._settings)
        text = self._words.encode([each.tokens for each in segments])
        symbols = symbols_of(text, trees, chunks, self._settings)
        return Weighted(self._rules.graph(chunks), symbols, self._model, self._settings.arcs)


def load_rules(parts: Mapping[str, Part], runtime: Runtime) -> Reorderer:
    """From the part "preorder", and "parser" if there is one."""
    part = parts["preorder"]
    with naming_damage(part):
        reorderer = {"tree": TreeReorderer, "chunk": ChunkReorderer}[part.meta["kind"]](part)
        reorderer.analyser = Analyser(parts["parser"], runtime) if "parser" in parts else None
    return reorderer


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
