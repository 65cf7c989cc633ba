"""A search's cells or stacks, as the select and merge steps share them."""

from __future__ import annotations

from typing import NamedTuple

from hpbgpu.core.arrays import Array


class Cells(NamedTuple):
    """One entry a cell. A cell's nodes are consecutive, best first."""

    first: Array  # int32: its first node
    size: Array  # int32: its nodes
    top: Array  # float64: its best score; -inf while it is empty
    pop_limit: Array  # int64: how many candidates it may score
    beam: Array  # float64: how far below its best they may be


class Step(NamedTuple):
    """The candidates of the cells of one step, grouped by cell."""

    cells: Array  # (cells,)
    offsets: Array  # (cells + 1,)
    candidates: Array  # (room, 4) int32
    scores: Array  # (room,) float64: rule values and children; the scorers add the rest
