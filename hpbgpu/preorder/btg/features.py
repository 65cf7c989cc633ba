"""A span's scores, from hashed features of the words at its two edges.

A feature is a row of weights, with one for each column of the chart's table. So one look-up serves
the span in all its roles, and the words around a split are seen as the edges of the two children.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hpbgpu.core.arrays import Array, check_array, require
from hpbgpu.core.hashing import MULTIPLIER, mix, scaled
from hpbgpu.core.jit import Number, inline, kernel
from hpbgpu.preorder.btg.chart import COLUMNS, SWAP
from hpbgpu.preorder.btg.words import ATTRIBUTES, COARSE, COUNT, ENDING, FINE, MEDIUM, WORD

# What a template reads in place of an attribute. WIDTH is for the inside of a span only.
NOTHING, WIDTH = -1, -2
_WIDTHS = 1, 2, 3, 4, 6, 10, 19  # the widest of each group

# The words that a template may read, as an edge (start or end) and a distance from it.
_PLACES = {
    "before": (0, -1),
    "first": (0, 0),
    "second": (0, 1),
    "penultimate": (1, -2),
    "last": (1, -1),
    "after": (1, 0),
}
_MOST_AT_AN_EDGE = 2


class Templates(NamedTuple):
    """A model stores its own, so that it stays valid if the usual ones change."""

    edges: Array  # (templates, 2, _MOST_AT_AN_EDGE, 2) int32: a distance and an attribute
    insides: Array  # (templates,) int32: WIDTH, or an attribute of the commonest inner word


class Scorer(NamedTuple):
    templates: Templates
    weights: Array  # (rows, COLUMNS) float32

    def check(self) -> None:
        edges, insides = self.templates
        check_array("insides", insides, np.int32, (None,), (WIDTH, ATTRIBUTES))
        check_array("edges", edges, np.int32, (len(insides), 2, None, 2), (-8, ATTRIBUTES))
        check_array("weights", self.weights, np.float32, (None, COLUMNS))
        require(len(self.weights) > 0, "it has no weights")


class Features(NamedTuple):
    """Those of the sentence in hand."""

    edges: Array  # (words + 1, 2, templates) int64: hashes of a place as a start, and as an end
    rows: Array  # (words + 1, words + 1, templates) uint32: each span's rows of weights

    @classmethod
    def up_to(cls, words: int, templates: Templates) -> Features:
        count = len(templates.insides)
        edges = np.zeros((words + 1, 2, count), np.int64)
        return cls(edges, np.zeros((words + 1, words + 1, count), np.uint32))


def usual_templates() -> Templates:
    def of(attribute: int, *groups: str) -> list[dict[str, int]]:
        return [dict.fromkeys(group.split(), attribute) for group in groups]

    singles = "before", "first", "last", "after"
    pairs = "before first", "last after", "first last"
    across = "before after", "first after", "before last", "before first last", "first last after"
    listed = [
        *of(WORD, *singles, *pairs, "inside"),
        *of(ENDING, *singles),
        *of(FINE, *pairs),
        *of(MEDIUM, *singles, *pairs, *across),
        *of(COARSE, "before first last after", "first second last", "first penultimate last"),
        *of(WORD, "second", "penultimate"),
        *of(MEDIUM, "first second", "penultimate last"),
        {"first": WORD, "last": MEDIUM},
        {"first": MEDIUM, "last": WORD},
        {"first": ENDING, "last": COARSE},
        {"first": COARSE, "last": ENDING},
        {"first": MEDIUM, "inside": WORD},
        {"last": MEDIUM, "inside": WORD},
        {"first": COARSE, "last": COARSE, "inside": MEDIUM},
        {"inside": WIDTH},
        {"first": MEDIUM, "inside": WIDTH},
        {"last": MEDIUM, "inside": WIDTH},
        {"first": COARSE, "last": COARSE, "inside": WIDTH},
    ]
    insides = np.array([template.pop("inside", NOTHING) for template in listed], np.int32)
    edges = np.full((len(listed), 2, _MOST_AT_AN_EDGE, 2), NOTHING, np.int32)
    for row, template in zip(edges, listed, strict=True):
        used = [0, 0]
        for place, attribute in template.items():
            edge, distance = _PLACES[place]
            row[edge, used[edge]] = distance, attribute
            used[edge] += 1
    return Templates(edges, insides)


@inline
def swap_share(start: Number, end: Number) -> Number:
    """A swap's features count for less the further apart its words are, as such pairs are many."""
    return 1.0 / max(end - start - 1, 1)


@inline
def _hash_edges(templates: Array, tokens: Array, hashes: Array) -> None:
    for place in range(len(tokens) + 1):
        for edge in range(2):
            for template in range(len(templates)):
                state = np.int64(2 * template + edge + 1) * MULTIPLIER
                for slot in range(templates.shape[2]):
                    word = place + templates[template, edge, slot, 0]
                    attribute = templates[template, edge, slot, 1]
                    if attribute >= 0:
                        within = 0 <= word < len(tokens)
                        state = mix(state, tokens[word, attribute] if within else NOTHING)
                hashes[place, edge, template] = state


@inline
def _find_rows(scorer: Scorer, tokens: Array, features: Features) -> None:
    insides, (edges, rows) = scorer.templates.insides, features
    _hash_edges(scorer.templates.edges, tokens, edges)
    for start in range(len(tokens)):
        commonest, group = start + 1, 0
        for end in range(start + 1, len(tokens) + 1):
            width = end - start
            if group < len(_WIDTHS) and width > _WIDTHS[group]:
                group += 1
            if width > 2 and tokens[end - 2, COUNT] > tokens[commonest, COUNT]:
                commonest = end - 2
            for template in range(len(insides)):
                inside = group if insides[template] == WIDTH else 0
                if insides[template] >= 0:
                    inside = tokens[commonest, insides[template]] if width > 2 else -width
                hashed = mix(edges[start, 0, template] + inside, edges[end, 1, template])
                rows[start, end, template] = scaled(hashed, len(scorer.weights))


@kernel
def score_spans(scorer: Scorer, tokens: Array, features: Features, scores: Array) -> None:
    """Fill `features`, and the table `scores`. `tokens` is (words, ATTRIBUTES)."""
    _find_rows(scorer, tokens, features)
    for start in range(len(tokens)):
        for end in range(start + 1, len(tokens) + 1):
            span = scores[start, end]
            for column in range(COLUMNS):
                span[column] = 0.0
            for row in features.rows[start, end]:
                for column in range(COLUMNS):
                    span[column] += scorer.weights[row, column]
            span[SWAP] *= swap_share(start, end)
