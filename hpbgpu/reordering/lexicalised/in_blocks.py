"""The lexicalised models' arrays over all rules or all shapes, made a block at a time."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from hpbgpu.core.arrays import Array
from hpbgpu.core.hashing import hash_rows
from hpbgpu.core.streaming.numbering import Numbering
from hpbgpu.core.streaming.workspace import Column, Workspace
from hpbgpu.reordering.lexicalised.tables import (
    OTHER_KINDS,
    RuleOrientations,
    assemble,
    distinct_rows,
)

RULE_BYTES = 256  # of working memory


class Patterns:
    """What `distinct_rows` gives for rows that come in blocks. The distinct ones are in memory."""

    def __init__(self, blocks: Iterable[Array], width: int, workspace: Workspace) -> None:
        self.numbers, known, found = Column(workspace, np.int32), Numbering(), []
        for rows in blocks:
            local, distinct = distinct_rows(rows)
            earlier = len(known.hashes)
            numbers = known.add(hash_rows(distinct.ravel(), np.arange(len(distinct) + 1) * width))
            self.numbers.append(numbers[local])
            found.append(distinct[numbers >= earlier])
        self.distinct = np.concatenate([np.zeros((0, width), np.int32), *found])

    def assembled(
        self, ids: Array, values: Array, log_probs: Array, geometry: Array
    ) -> RuleOrientations:
        """Like `assemble`, for a row of each rule."""
        table = assemble(np.zeros(0, np.int32), ids, values, log_probs, geometry)
        self.numbers.append(table.pattern)
        return table._replace(pattern=self.numbers.finish())


def joined_geometry(blocks: Iterable[Array]) -> Array:
    """Join the geometry of blocks of shapes, keeping the other kinds' rows only at the end."""
    parts = list(blocks)
    return np.concatenate(
        [*(geometry[:-OTHER_KINDS] for geometry in parts), parts[-1][-OTHER_KINDS:]]
    )
