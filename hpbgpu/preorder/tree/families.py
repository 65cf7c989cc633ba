"""Trees as families: a head and its dependents, each dependent with all that is under it."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from hpbgpu.core.arrays import Array, Ragged, offsets_of, ranges
from hpbgpu.core.hashing import MULTIPLIER
from hpbgpu.parser.trees import LABEL, LABELS, Trees, among, path_sums
from hpbgpu.preorder.link_order import inverse
from hpbgpu.preorder.tree.rule_file import ATTRIBUTES
from hpbgpu.text.vocabulary import BLANK

COLUMN = {attribute: column for column, attribute in enumerate(ATTRIBUTES)}
_LEFT, _RIGHT, _NO_SIDE = range(3)
_SHORT = 4  # words


class Families:
    """The families of projective trees. Members are numbered by family, then left to right."""

    def __init__(self, trees: Trees, words: Array) -> None:
        self._offsets, self._governors = trees.offsets, trees.governors()
        dependents = np.flatnonzero(self._governors >= 0)
        self.heads = np.unique(self._governors[dependents])  # (families,) tokens
        tokens = np.concatenate([dependents, self.heads])
        above = np.concatenate([self._governors[dependents], self.heads])
        order = np.lexsort((tokens, above))
        self.family = np.searchsorted(self.heads, above[order])  # of each member
        self.members = Ragged.from_lengths(tokens[order], np.bincount(self.family))
        self._is_head = order >= len(dependents)

        subtrees = trees.spans() + trees.offsets[trees.owners(), None]
        self.spans = subtrees[self.members.values]  # (members, 2) tokens
        self.spans[self._is_head] = self.heads[:, None] + [0, 1]
        described = _described(trees, words, subtrees)
        self.under = described[self.heads]  # (families, attributes)
        self.attributes = described[self.members.values]  # (members, attributes)
        head_attributes = {
            "label": len(LABELS),
            "side": _NO_SIDE,
            "size": 0,
            "first": words[self.heads],
        }
        for attribute, value in head_attributes.items():
            self.attributes[self._is_head, COLUMN[attribute]] = value

    @cached_property
    def pairs(self) -> tuple[Array, Array]:
        """Each member, with each later one of its family."""
        members = np.arange(len(self.family))
        later = self.members.offsets[self.family + 1] - members - 1
        return np.repeat(members, later), ranges(members + 1, later)

    def pair_attributes(self) -> Array:
        """(3 * attributes, pairs): of the first member, of the second, and of their head."""
        first, second = self.pairs
        parts = self.attributes[first], self.attributes[second], self.under[self.family[first]]
        return np.concatenate([part.T for part in parts])

    def word_order(self, members: Array) -> Ragged:
        """The sentences' word order, once each family's members stand as in `members`."""
        before = offsets_of(np.diff(self.spans[members]).ravel())
        shifts = np.empty(len(members), np.int64)  # from the family's first word
        shifts[members] = before[:-1] - before[self.members.offsets[self.family]]
        steps = np.zeros(len(self._governors), np.int64)
        steps[self.members.values[~self._is_head]] = shifts[~self._is_head]
        places = path_sums(self._governors, steps)
        places[self.heads] += shifts[self._is_head]
        return inverse(Ragged(places, self._offsets))


def joint_keys(columns: Sequence[Array], size: int) -> Array:
    """One number for each combination of values."""
    keys = np.zeros(size, np.int64)
    for column in columns:
        keys = (keys + column) * MULTIPLIER
    return keys


def _described(trees: Trees, words: Array, subtrees: Array) -> Array:
    """(tokens, attributes), as indices into the values in `ATTRIBUTES`, or as word ids."""
    governors, sizes = trees.governors(), subtrees[:, 1] - subtrees[:, 0]
    markers = np.full(len(words), BLANK)
    marking = np.flatnonzero(among(trees.labels, LABEL, "case mark") & (governors >= 0))
    marked, firsts = np.unique(governors[marking], return_index=True)
    markers[marked] = words[marking[firsts]]
    sides = np.where(np.arange(len(words)) < governors, _LEFT, _RIGHT)
    values = {
        "label": trees.labels,
        "tag": trees.tags,
        "side": np.where(governors < 0, _NO_SIDE, sides),
        "size": np.digitize(sizes, [2, _SHORT + 1]),
        "word": words,
        "marker": markers,
        "first": words[subtrees[:, 0]],
    }
    return np.column_stack([values[attribute] for attribute in ATTRIBUTES]).astype(np.int32)
