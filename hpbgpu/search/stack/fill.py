"""Filling the stacks of a batch, one word of progress at a time."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from hpbgpu.core.arrays import Array, offsets_of, ranges, with_room
from hpbgpu.core.jit import kernel
from hpbgpu.search.cells import Cells, Step
from hpbgpu.search.contract import CELL, FIRST_CHILD, RULE
from hpbgpu.search.forest import Forest
from hpbgpu.search.gathering import CLOSE_LIST, OPEN_LIST
from hpbgpu.search.growth import HISTOGRAM_REACH, NARROWEST_BEAM, GrowingForest
from hpbgpu.search.scoring import Scoring
from hpbgpu.search.stack.contract import LABEL_BITS, NO_PATH, Paths
from hpbgpu.search.stack.coverage import (
    END_GAP,
    FIRST_GAP,
    LAST_END,
    Hypotheses,
    Reordering,
    advance,
    opened,
)
from hpbgpu.search.stack.future import Between, distance, measure
from hpbgpu.search.stack.graph import Graph
from hpbgpu.search.stack.options import Options
from hpbgpu.search.stack.select import Moves, SearchSpace, select
from hpbgpu.settings.search import SearchSettings


class Stacks:
    """`scale` is the score of one natural log of the scorers, the unit of the beam.

    A node's score in the forest includes its future score. That is the same for all edges into
    a node, and 0 at the goal, so no reader of the forest can tell.
    """

    def __init__(
        self,
        graph: Graph,
        paths: Paths,
        options: Options,
        reordering: Reordering,
        ordered: Array,
        settings: SearchSettings,
        scale: float,
    ) -> None:
        self._graph, self._paths, self._settings = graph, paths, settings
        self._lengths = graph.level[graph.finals]
        self.deepest = int(self._lengths.max()) + 2  # the most edges in a derivation
        stacks = offsets_of(self._lengths + 2)  # from no words to all, and then the goal
        between = measure(graph, options, reordering.limit, reordering.swaps)
        reach = HISTOGRAM_REACH * scale
        self._space = SearchSpace(graph.nodes, stacks, options, between, reordering, reach, ordered)
        count = stacks[-1]
        self._cells = Cells(
            np.zeros(count, np.int32),
            np.zeros(count, np.int32),
            np.full(count, -np.inf),
            np.full(count, settings.pop_limit),
            np.full(count, max(settings.beam, NARROWEST_BEAM) * scale),
        )
        self._moves, self._room = Moves.with_room(4096), 0

    def fill(self, scorings: Sequence[Scoring], all_edges: bool) -> Forest:
        forest = GrowingForest(self._cells, self._settings.cell_limit, scorings, all_edges)
        firsts, goals = self._space.stacks[:-1], self._space.stacks[1:] - 1
        self._known = self._open(forest)
        for progress in range(1, int(self._lengths.max()) + 1):
            first_new = forest.nodes
            forest.add(*self._select(firsts[self._lengths >= progress] + progress))
            self._advance(forest, first_new)
        sizes = self._cells.size[goals - 1]
        finished = ranges(self._cells.first[goals - 1], sizes)
        self._add_mark(forest, CLOSE_LIST, goals, sizes, finished, forest.scores[finished])
        return forest.finished(goals)

    def jumps(self, edges: Array) -> Array:
        """How far each edge's phrase starts from the end of its predecessor's."""
        path = edges[:, CELL] >> LABEL_BITS
        jumps, real = np.zeros(len(edges), np.int64), np.flatnonzero(path != NO_PATH)
        ends, found = self._known.places[edges[real, FIRST_CHILD], LAST_END], jumps[real]
        _distances(self._space.between, ends, self._paths.starts[path[real]], found)
        jumps[real] = found
        return jumps

    def _open(self, forest: GrowingForest) -> Hypotheses:
        starts, finals, between = self._graph.nodes[:-1], self._graph.finals, self._space.between
        ones, future = np.ones_like(starts), between.future[between.row[finals] + starts]
        self._add_mark(forest, OPEN_LIST, self._space.stacks[:-1], ones, 0 * ones, future)
        return opened(starts, finals, forest.scores[: forest.nodes].copy())

    def _add_mark(
        self,
        forest: GrowingForest,
        rule: int,
        stacks: Array,
        sizes: Array,
        parents: Array,
        scores: Array,
    ) -> None:
        candidates = np.zeros((len(parents), 4), np.int32)
        candidates[:, RULE], candidates[:, FIRST_CHILD] = rule, parents
        scores = scores.astype(np.float64) + self._space.options.rule_scores[rule]
        step = Step(np.ascontiguousarray(stacks), offsets_of(sizes), candidates, scores)
        forest.add(step, np.zeros(len(parents), np.int64))

    def _select(self, stacks: Array) -> tuple[Step, Array]:
        self._room = max(self._room, min(len(stacks) * self._settings.pop_limit, 2**18))
        while True:
            offsets, hashes = np.zeros(len(stacks) + 1, np.int64), np.empty(self._room, np.int64)
            step = Step(stacks, offsets, np.empty((self._room, 4), np.int32), np.empty(self._room))
            if select(self._space, self._known, self._cells, self._moves, step, hashes):
                used = slice(offsets[-1])
                return Step(stacks, offsets, step.candidates[used], step.scores[used]), hashes[used]
            self._room, self._moves = 2 * self._room, Moves.with_room(2 * len(self._moves.rows))

    def _advance(self, forest: GrowingForest, first: int) -> None:
        *by_node, gaps = self._known
        places, parents = self._known.places, forest.edges[first : forest.nodes, FIRST_CHILD]
        used = int(places[first - 1, END_GAP])
        # A phrase splits at most one gap, and the kernel writes one past the last.
        most = (places[parents, END_GAP] - places[parents, FIRST_GAP]).sum() + len(parents) + 1
        self._known = Hypotheses._make(
            [
                *(with_room(array, first, forest.nodes) for array in by_node),
                with_room(gaps, used, used + most),
            ]
        )
        space, grown = self._space, (forest.edges, forest.scores)
        new = first, forest.nodes
        advance(
            self._known, new, grown, self._paths, space.options, space.between, space.reordering
        )


@kernel
def _distances(between: Between, ones: Array, others: Array, found: Array) -> None:
    for row in range(len(found)):
        found[row] = distance(between, ones[row], others[row])
