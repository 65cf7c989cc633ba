"""Drawings of how a sentence was reordered before it was translated: its tree and its lattice.

Lengths are in pixels. `templates/source_order.html` turns them into SVG.
"""

from __future__ import annotations

import unicodedata
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hpbgpu.core.arrays import Array, offsets_of
from hpbgpu.parser.trees import LABELS, TAGS, Trees
from hpbgpu.preorder.reorderer import Reorderer
from hpbgpu.search.protocols import Segment
from hpbgpu.text.lattice import Lattice, Source
from hpbgpu.text.lattice_paths import best_arcs
from hpbgpu.text.tokens import bare
from hpbgpu.translation.engine import Engine

_LETTER, _PADDING, _NARROWEST = 8, 16, 64
_STOREY, _ROW, _BEND = 20, 24, 22  # between arcs of a tree; between a lattice's arcs; by a node


class Word(NamedTuple):
    text: str
    tag: str
    x: int
    new_x: int  # in the best order


class Dependency(NamedTuple):
    label: str
    head_x: int
    x: int
    height: int


class Chunk(NamedTuple):
    kind: str
    left: int
    right: int


class Arc(NamedTuple):
    text: str
    score: str
    best: bool
    start: tuple[int, int]
    end: tuple[int, int]
    left: int  # of its word
    right: int
    y: int


class View(NamedTuple):
    words: list[Word]
    dependencies: list[Dependency]
    chunks: list[Chunk]
    width: int
    arcs: list[Arc]  # none, if the decoder gets one order
    paths: int


def source_order_view(
    engine: Engine, tokens: Sequence[str], source: Source, origins: list[Array] | None
) -> View | None:
    """The drawing of how `Engine.prepare` made `source` of these tokens."""
    if not origins or not isinstance(reorderer := engine.steps[0], Reorderer):
        return None
    tree, order = reorderer.analyses([Segment(tokens)]), origins[0]
    if isinstance(source, Lattice):
        order = source.positions[best_arcs(source)]
    texts = [bare(token) or token for token in tokens]
    widths = np.array([max(_width(text), _NARROWEST) for text in texts])
    edges, new_edges = offsets_of(widths).tolist(), np.empty(len(texts), np.int64)
    new_edges[order] = offsets_of(widths[order])[:-1]
    middles, moved = (edges[:-1] + widths // 2).tolist(), (new_edges + widths // 2).tolist()
    words = list(map(Word, texts, (TAGS[tag] for tag in tree.tags), middles, moved))
    chunks = [Chunk(kind, edges[a], edges[b]) for kind, a, b in reorderer.named_chunks(tree)]
    dependencies = _dependencies(tree, middles) if reorderer.needs_trees else []
    arcs, paths = (_arcs(source), _paths(source)) if isinstance(source, Lattice) else ([], 1)
    return View(words, dependencies, chunks, edges[-1], arcs, paths)


def _width(text: str) -> int:
    wide = sum(unicodedata.east_asian_width(letter) in "WF" for letter in text)
    return _LETTER * (len(text) + wide) + _PADDING


def _dependencies(tree: Trees, middles: list[int]) -> list[Dependency]:
    """Each arc stands a storey above the highest that it spans."""
    heads, storeys, arcs = tree.heads.tolist(), np.zeros(len(middles), np.int64), []
    dependents = (word for word, head in enumerate(heads) if head >= 0)
    for word in sorted(dependents, key=lambda word: abs(word - heads[word])):
        between = slice(*sorted((word, heads[word])))
        storeys[between] = storey = int(storeys[between].max()) + 1
        label = LABELS[tree.labels[word]]
        arcs.append(Dependency(label, middles[heads[word]], middles[word], storey * _STOREY))
    return arcs


def _arcs(lattice: Lattice) -> list[Arc]:
    """A column for each word of a path, with the best path along the top."""
    starts, ends, best = lattice.starts.tolist(), lattice.ends.tolist(), set(best_arcs(lattice))
    texts, levels = [bare(word) or word for word in lattice.words], [0] * lattice.nodes
    for start, end in zip(starts, ends, strict=True):
        levels[end] = max(levels[end], levels[start] + 1)
    columns: list[list[int]] = [[] for _ in range(len(lattice))]
    for arc, start in enumerate(starts):
        columns[levels[start]].append(arc)
    widths = (max(_width(texts[arc]) for arc in column) + 2 * _BEND for column in columns)
    edges = (_PADDING + offsets_of(list(widths))).tolist()
    rows, heights = dict[int, int](), {0: _ROW}  # of arcs; of nodes, by their first arc in
    for column in columns:
        column.sort(key=lambda arc: (arc not in best, heights[starts[arc]]))
        for row, arc in enumerate(column, 1):
            rows[arc] = row * _ROW
            heights.setdefault(ends[arc], rows[arc])
    scores = lattice.scores.sum(1).tolist()
    return [
        Arc(
            texts[arc],
            f"{scores[arc]:z.2f}",
            arc in best,
            (edges[levels[start]], heights[start]),
            (edges[levels[end]], heights[end]),
            edges[levels[start]] + _BEND,
            edges[levels[start] + 1] - _BEND,
            rows[arc],
        )
        for arc, (start, end) in enumerate(zip(starts, ends, strict=True))
    ]


def _paths(lattice: Lattice) -> int:
    counts = [1] + [0] * (lattice.nodes - 1)
    for start, end in zip(lattice.starts.tolist(), lattice.ends.tolist(), strict=True):
        counts[end] += counts[start]
    return counts[-1]
