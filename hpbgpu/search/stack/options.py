"""A batch's translation options, laid out for the search."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hpbgpu.core.arrays import Array, offsets_of
from hpbgpu.grammar.blocks import SWAP
from hpbgpu.search.gathering import rank_rules
from hpbgpu.search.stack.contract import Paths, StackGuide
from hpbgpu.search.stack.graph import Graph

# The columns of a route.
PATH, START, END, LIST = range(4)


class Options(NamedTuple):
    """A path's *progress* is the levels that it climbs, and so the stacks that it passes."""

    routes: Array  # (paths - 1, 4) int32, by lattice, then progress, then start
    first_route: Array  # at `base[lattice] + (progress - 1) * its nodes + start`
    base: Array  # (lattices,)
    longest: Array  # (lattices,): the most progress
    path_scores: Array  # (paths,) float64
    path_forecasts: Array  # (paths, 6) float32, as in `StackGuide`
    offsets: Array  # (lists + 1,): one list of rules for each source side
    rule_scores: Array  # (rules,) float64
    rule_forecasts: Array  # (rules, 6) float32
    # Each list once for each orientation, best first by score and forecast.
    order: Array  # (3, rules) int32
    estimates: Array  # (3, rules) float64; -inf for a rule that may not swap

    def best_estimates(self) -> Array:
        """(routes, 3): of each route's best rule in each orientation."""
        path, first = self.routes[:, PATH], self.offsets[self.routes[:, LIST]]
        path_estimates = self.path_scores[path, None] + self.path_forecasts[path, :3]
        return path_estimates + self.estimates.T[first]


class Lists(NamedTuple):
    of_path: Array  # (paths,): each path's list
    offsets: Array
    scores: Array  # (rules,)
    swappable: Array | None  # (rules,) bool


def lay_out(
    graph: Graph, paths: Paths, path_scores: Array, lists: Lists, guide: StackGuide
) -> Options:
    starts, ends = paths.starts[1:], paths.ends[1:]
    sizes, progress = np.diff(graph.nodes), graph.level[ends] - graph.level[starts]
    lattice = np.searchsorted(graph.nodes, starts, side="right") - 1
    longest = np.zeros(len(sizes), np.int64)
    np.maximum.at(longest, lattice, progress)
    blocks = offsets_of(longest * sizes)
    base = blocks[:-1] - graph.nodes[:-1]
    keys = base[lattice] + (progress - 1) * sizes[lattice] + starts
    path = 1 + np.argsort(keys, kind="stable")
    columns = path, paths.starts[path], paths.ends[path], lists.of_path[path]

    by_rule, by_path = (
        np.zeros((count, 6), np.float32) if forecasts is None else forecasts
        for forecasts, count in zip(guide, (len(lists.scores), len(path_scores)), strict=True)
    )
    estimates = np.ascontiguousarray(lists.scores + by_rule.T[:3])
    if lists.swappable is not None:
        estimates[SWAP, ~lists.swappable] = -np.inf
    order = np.stack([rank_rules(lists.offsets, row, 0)[0] for row in estimates])
    return Options(
        np.column_stack(columns).astype(np.int32),
        offsets_of(np.bincount(keys, minlength=blocks[-1])),
        base,
        longest,
        path_scores,
        by_path,
        lists.offsets,
        lists.scores,
        by_rule,
        order.astype(np.int32),
        np.take_along_axis(estimates, order, axis=1),
    )
