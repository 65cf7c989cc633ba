"""What the lexicalised models store, and the feature that they build on.

A probability that belongs to one rule is decided only by a later one. Left unscored until
then, it would be invisible to pruning. So each rule is charged its likeliest orientations in
advance, as rule values, and the scorer takes that charge back when the truth is known.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hpbgpu.core.arrays import Array, check_array, require
from hpbgpu.core.hashing import group, hash_rows
from hpbgpu.grammar.table import SHAPE, RuleTable
from hpbgpu.search.contract import CLOSE, TABLE, Batch, Feature

OTHER_KINDS = CLOSE  # COPY, OPEN, GLUE and CLOSE, whose rows follow those of the table
GEOMETRY = 16
# Log probabilities are multiples of this, so that a state can hold their sums exactly.
RESOLUTION = 2.0**-16
# Rows of `log_probs`: none (the sentence marks), then a copied word's left and right.
NO_PROBABILITY, DEFAULT_LEFT, DEFAULT_RIGHT = range(3)


class RuleOrientations(NamedTuple):
    """Each rule's orientation probabilities, through a table of distinct patterns.

    Most rules were seen once, and so share a few patterns.
    """

    pattern: Array  # (rules + OTHER_KINDS,) int32
    ids: Array  # (patterns, 3 runs, left and right) int32: rows of `log_probs`
    values: Array  # (patterns, 6) float32: rule values, advances included
    log_probs: Array  # (distributions, 3) float32
    geometry: Array  # (shapes + OTHER_KINDS, GEOMETRY) int8; each model says what it holds

    def check(self, table: RuleTable) -> None:
        patterns = len(self.ids)
        check_array(
            "patterns", self.pattern, np.int32, (len(table.targets) + OTHER_KINDS,), (0, patterns)
        )
        check_array("log probabilities", self.log_probs, np.float32, (None, 3))
        require(len(self.log_probs) > DEFAULT_RIGHT, "the default probabilities are missing")
        check_array("pattern ids", self.ids, np.int32, (patterns, 3, 2), (0, len(self.log_probs)))
        check_array("pattern values", self.values, np.float32, (patterns, 6))
        check_array(
            "geometry", self.geometry, np.int8, (len(table.shapes.layout) + OTHER_KINDS, GEOMETRY)
        )


def distinct_rows(rows: Array) -> tuple[Array, Array]:
    """For a matrix of 32-bit values: each row's number, and the distinct rows."""
    flat = np.ascontiguousarray(rows).reshape(-1).view(np.int32)
    number, first = group(hash_rows(flat, np.arange(len(rows) + 1) * rows.shape[1]))
    return number, rows.take(first, axis=0)


def distributions(probabilities: Array, default: Array) -> tuple[Array, Array]:
    """Number the rows of `probabilities`, (n, 3). Returns their ids, and `log_probs`."""
    logs = np.rint(np.log(np.concatenate([default, probabilities])) / RESOLUTION).astype(np.int32)
    number, distinct = distinct_rows(logs[2:])
    log_probs = np.concatenate([np.zeros((1, 3)), logs[:2], distinct]) * RESOLUTION
    return number + DEFAULT_RIGHT + 1, log_probs.astype(np.float32)


def advances(log_probs: Array) -> Array:
    """What is charged in advance for each distribution, (distributions, 3)."""
    return log_probs * (log_probs.argmax(1)[:, None] == np.arange(3))


def assemble(
    pattern: Array, ids: Array, values: Array, log_probs: Array, geometry: Array
) -> RuleOrientations:
    """Add the other kinds' patterns, and the advances. `geometry` has their rows already."""
    others = np.zeros((OTHER_KINDS, 3, 2), np.int32)
    others[0, 0] = DEFAULT_LEFT, DEFAULT_RIGHT
    pattern = np.concatenate([pattern, len(ids) + np.arange(OTHER_KINDS)], dtype=np.int32)
    ids = np.concatenate([ids, others], dtype=np.int32)
    values = np.concatenate([values, np.zeros((OTHER_KINDS, 6))], dtype=np.float32)
    charged = advances(log_probs)
    for word_run in range(3):
        values += charged[ids[:, word_run]].reshape(-1, 6)
    return RuleOrientations(pattern, ids, values, log_probs, geometry.astype(np.int8))


class Inputs(NamedTuple):
    """What a scorer reads for one batch."""

    ids: Array  # (rules, 3, 2)
    geometry: Array  # (rules, GEOMETRY)
    settle: Array  # (distributions, orientation, 3): the true values, less the advance


class LexicalisedFeature(Feature):
    """Six values: M, S and D against what comes before, then against what comes after."""

    size = 6
    has_twin = True

    def __init__(self, name: str, table: RuleOrientations) -> None:
        self.name, self.table = name, table
        true = table.log_probs[:, :, None] * np.eye(3, dtype=np.float32)
        self.settle = true - advances(table.log_probs)[:, None, :]

    def patterns(self, batch: Batch) -> Array:
        return self.table.pattern[_stored_rows(batch, batch.rules.row, len(self.table.pattern))]

    def rule_values(self, batch: Batch) -> Array:
        return self.table.values.take(self.patterns(batch), axis=0)

    def inputs(self, batch: Batch) -> Inputs:
        shapes = _stored_rows(batch, batch.rules.targets[:, SHAPE], len(self.table.geometry))
        ids = self.table.ids.take(self.patterns(batch), axis=0)
        return Inputs(ids, self.table.geometry.take(shapes, axis=0), self.settle)


def _stored_rows(batch: Batch, table_rows: Array, rows: int) -> Array:
    kind = batch.rules.kind
    return np.where(kind == TABLE, table_rows, kind + np.int64(rows - OTHER_KINDS - 1))
