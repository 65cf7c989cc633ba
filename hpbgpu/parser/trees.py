"""Dependency trees of many sentences, as flat arrays.

A *position* counts words within a sentence, and a *token* counts them through all sentences.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hpbgpu.core.arrays import (
    Array,
    Ragged,
    check_array,
    check_offsets,
    offsets_of,
    ranges,
    require,
)

# Models store indices into these two, so their order is fixed.
TAGS = (
    *("ADJ", "ADP", "ADV", "AUX", "CCONJ", "DET", "INTJ", "NOUN", "NUM", "PART", "PRON"),
    *("PROPN", "PUNCT", "SCONJ", "SYM", "VERB", "X"),
)
LABELS = (
    *("root", "acl", "advcl", "advmod", "amod", "appos", "aux", "case", "cc", "ccomp", "clf"),
    *("compound", "conj", "cop", "csubj", "dep", "det", "discourse", "dislocated", "expl"),
    *("fixed", "flat", "goeswith", "iobj", "list", "mark", "nmod", "nsubj", "nummod", "obj"),
    *("obl", "orphan", "parataxis", "punct", "reparandum", "vocative", "xcomp"),
    *("acl:relcl", "aux:pass", "compound:prt", "det:poss", "nmod:poss", "nsubj:pass", "obl:agent"),
)
TAG = {name: index for index, name in enumerate(TAGS)}
LABEL = {name: index for index, name in enumerate(LABELS)}
NO_HEAD = -1


def among(ids: Array, names: dict[str, int], wanted: str) -> Array:
    """Which ids stand for one of some names, as in `among(tags, TAG, "NOUN PROPN")`."""
    table = np.zeros(len(names), np.bool_)
    table[[names[name] for name in wanted.split()]] = True
    return table[ids]


class Trees(NamedTuple):
    """Each sentence but an empty one has exactly one root, and only that is labelled `root`."""

    offsets: Array  # (sentences + 1,) int64
    tags: Array  # (tokens,) int32, into TAGS
    heads: Array  # (tokens,) int32: the governor's position, or NO_HEAD
    labels: Array  # (tokens,) int32, into LABELS

    @classmethod
    def single(
        cls,
        tags: Sequence[int] | Array,
        heads: Sequence[int] | Array,
        labels: Sequence[int] | Array,
    ) -> Trees:
        columns = (np.asarray(column, np.int32) for column in (tags, heads, labels))
        return cls(np.array([0, len(tags)], np.int64), *columns)

    @classmethod
    def concatenate(cls, parts: Sequence[Trees]) -> Trees:
        none = np.zeros(0, np.int32)
        columns = zip((none,) * 4, *((part.lengths, *part[1:]) for part in parts), strict=True)
        lengths, *rest = map(np.concatenate, columns)
        return cls(offsets_of(lengths), *rest)

    @property
    def rows(self) -> int:
        return len(self.offsets) - 1

    @property
    def lengths(self) -> Array:
        return np.diff(self.offsets)

    def owners(self) -> Array:
        """The sentence of each token."""
        return np.repeat(np.arange(self.rows), self.lengths)

    def row(self, index: int) -> Trees:
        tokens = slice(self.offsets[index], self.offsets[index + 1])
        return Trees.single(self.tags[tokens], self.heads[tokens], self.labels[tokens])

    def take(self, rows: Array) -> Trees:
        lengths = self.offsets[rows + 1] - self.offsets[rows]
        tokens = ranges(self.offsets[rows], lengths)
        return Trees(offsets_of(lengths), *(column[tokens] for column in self[1:]))

    def piece(self, start: int, end: int) -> Trees:
        """Part of a single sentence. Its highest word takes those that lose their governors."""
        heads, labels = self.heads[start:end] - start, self.labels[start:end].copy()
        if len(loose := np.flatnonzero((heads < 0) | (heads >= len(heads)))):
            root = loose[np.argmin(self.depths()[start + loose])]
            heads[loose], heads[root], labels[root] = root, NO_HEAD, LABEL["root"]
        return Trees.single(self.tags[start:end], heads, labels)

    def governors(self) -> Array:
        """The token that governs each token, or NO_HEAD."""
        firsts = np.repeat(self.offsets[:-1], self.lengths)
        return np.where(self.heads < 0, NO_HEAD, firsts + self.heads)

    def children(self) -> Ragged:
        """For each token, the tokens that it governs, left to right."""
        governors = self.governors()
        order = np.argsort(governors, kind="stable")[np.count_nonzero(governors < 0) :]
        return Ragged.from_lengths(order, np.bincount(governors[order], minlength=len(governors)))

    def depths(self) -> Array:
        return path_sums(self.governors(), (self.heads >= 0).astype(np.int64))

    def spans(self) -> Array:
        """(tokens, 2): the position of each subtree's first word, and the one after its last."""
        positions = ranges(np.zeros(self.rows, np.int64), self.lengths)
        ends = self._folded(np.maximum, np.column_stack([-positions, positions + 1]))
        return (ends * [-1, 1]).astype(np.int32)

    def projective(self) -> Trees:
        """Crossing arcs are lifted to the governor's governor, until every subtree is a span."""
        heads, rows = self.heads.copy(), np.arange(self.rows)
        while len(rows):
            trees = self._replace(heads=heads).take(rows)
            tokens = ranges(self.offsets[rows], trees.lengths)
            crossing = trees._crossing()
            heads[tokens[crossing]] = trees.heads[trees.governors()[crossing]]
            rows = rows[np.unique(trees.owners()[crossing])]
        return self._replace(heads=heads)

    def check(self) -> None:
        tokens = len(self.tags)
        check_offsets("the trees' offsets", self.offsets, self.rows, tokens)
        require(self.offsets[0] == 0 and self.offsets[-1] == tokens, "the trees miss some words")
        check_array("tags", self.tags, np.int32, (tokens,), (0, len(TAGS)))
        check_array("labels", self.labels, np.int32, (tokens,), (0, len(LABELS)))
        check_array("heads", self.heads, np.int32, (tokens,), (NO_HEAD, tokens))
        require(np.all(self.heads < self.lengths[self.owners()]), "a head is outside its sentence")
        roots = np.bincount(self.owners()[self.heads < 0], minlength=self.rows)
        require(np.all(roots == (self.lengths > 0)), "a tree has no root, or several")
        require(np.all(self.depths() < self.lengths[self.owners()]), "a tree has a cycle")

    def _folded(self, operation: np.ufunc, values: Array) -> Array:
        """`values`, combined in place over each subtree."""
        governors, depths = self.governors(), self.depths()
        levels = Ragged.from_lengths(np.argsort(depths, kind="stable"), np.bincount(depths))
        for depth in range(levels.rows - 1, 0, -1):
            operation.at(values, governors[levels.row(depth)], values[levels.row(depth)])
        return values

    def _crossing(self) -> Array:
        """The tokens whose arc passes over a word that is not under their governor."""
        governors, children = self.governors(), self.children()
        sizes = self._folded(np.add, np.ones(len(governors), np.int64))
        # Number the words depth first, so that each subtree is a range of numbers.
        elder = offsets_of(sizes[children.values])
        steps = np.zeros(len(governors), np.int64)
        steps[children.values] = 1 + elder[:-1] - elder[children.offsets[children.owners()]]
        numbers = path_sums(governors, steps)
        tokens = np.flatnonzero(governors >= 0)
        if not len(tokens):
            return tokens
        above = governors[tokens]
        bounds = np.sort(np.column_stack([tokens, above])).reshape(-1)
        lowest = np.minimum.reduceat(numbers, bounds)[::2]
        highest = np.maximum.reduceat(numbers, bounds)[::2]
        return tokens[(lowest < numbers[above]) | (highest >= numbers[above] + sizes[above])]


def path_sums(governors: Array, values: Array) -> Array:
    """The sum of `values` from each token up to its root. A cycle gives over a sum a token."""
    above, sums = np.append(governors, NO_HEAD), np.append(values, 0)
    for _ in range(len(governors).bit_length()):  # each round doubles the steps taken
        if above.max() < 0:
            break
        sums, above = sums + sums[above], above[above]
    return sums[:-1]
