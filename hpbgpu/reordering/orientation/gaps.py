"""What the orientation features read of a rule table."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hpbgpu.core.arrays import Array
from hpbgpu.core.streaming.trie import first_symbols
from hpbgpu.core.streaming.workspace import IN_MEMORY, Column, Workspace, some_rows
from hpbgpu.core.trie import Trie
from hpbgpu.grammar.table import RuleTable, Shapes
from hpbgpu.reordering.orientation.labels import gap_labels
from hpbgpu.settings.features import OrientationSettings

_SHAPE_BYTES = 2000  # of working memory


class RuleGaps(NamedTuple):
    labels: Array  # (shapes, 2), from `gap_labels`
    run_ends: Array  # (runs, 2) int32: first and last word

    @classmethod
    def of(cls, table: RuleTable, settings: OrientationSettings, space: Workspace) -> RuleGaps:
        labels = _all_gap_labels(table.shapes, settings.edges == "corners", space)
        return cls(labels, _run_ends(table.runs, space))


@dataclass(frozen=True, eq=False)
class Gaps:
    settings: OrientationSettings
    stored: RuleGaps | None = None  # of the model's table, if it has a whole one

    def of(self, table: RuleTable) -> RuleGaps:
        return self.stored or RuleGaps.of(table, self.settings, IN_MEMORY)


def shape_blocks(shapes: Shapes, space: Workspace) -> Iterator[Shapes]:
    """There is at least one."""
    for block in space.blocks(max(len(shapes.layout), 1), _SHAPE_BYTES):
        yield Shapes(shapes.layout[block], some_rows(shapes.links, range(block.start, block.stop)))


def _all_gap_labels(shapes: Shapes, corners: bool, space: Workspace) -> Array:
    labels = Column(space, np.uint8, 2)
    for some in shape_blocks(shapes, space):
        labels.append(gap_labels(some, corners))
    return labels.finish()


def _run_ends(runs: Trie, space: Workspace) -> Array:
    """(runs, 2): the first and the last word."""
    first, ends = first_symbols(runs, space), Column(space, np.int32, 2)
    for block in space.blocks(runs.size, 16):
        ends.append(np.stack([first[block], runs.symbol[block]], 1))
    return ends.finish()
