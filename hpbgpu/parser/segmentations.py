"""The ways to cut spans into a head and its dependents' subtrees."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hpbgpu.core.arrays import Array, Ragged
from hpbgpu.parser.chart import CELL, END, NONE, START, WORD
from hpbgpu.parser.trees import LABEL, Trees

__all__ = ["CELL", "END", "HEAD", "NONE", "ROLE", "START", "WORD", "WORD_TAG", "Segmentations"]

WORD_TAG, ROLE = CELL + 1, CELL + 2  # a part's ROLE is its word's label, or HEAD
HEAD = LABEL["root"]


class Segmentations(NamedTuple):
    """A cell is a span with a head, and each row is one segmentation of a cell.

    A part of several words is a cell in its turn. A cell's rows follow one another, best first.
    """

    cells: Array  # (rows,) int32
    log_probs: Array  # (rows,) float64: among the cell's rows
    parts: Ragged  # values (parts, 6) int32, left to right: START, END, WORD, CELL, WORD_TAG, ROLE

    @classmethod
    def of(cls, trees: Trees) -> Segmentations:
        """From projective trees. Words are counted through all the sentences."""
        governors, tokens = trees.governors(), np.arange(len(trees.tags))
        spans = trees.spans() + np.repeat(trees.offsets[:-1], trees.lengths)[:, None]
        inner = spans[:, 1] - spans[:, 0] > 1
        dependents = [*spans.T, tokens, np.where(inner, tokens, NONE), trees.tags, trees.labels]
        heads = np.broadcast_arrays(tokens, tokens + 1, tokens, NONE, trees.tags, HEAD)
        parts = np.concatenate(
            [np.column_stack(dependents)[governors >= 0], np.column_stack(heads)[inner]],
            dtype=np.int32,
        )
        owners = np.concatenate([governors[governors >= 0], tokens[inner]])
        cells, sizes = np.unique(owners, return_counts=True)
        rows = Ragged.from_lengths(parts[np.lexsort((parts[:, WORD], owners))], sizes)
        return cls(cells.astype(np.int32), np.zeros(len(cells)), rows)
