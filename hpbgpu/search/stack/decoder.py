"""The stack decoder: from lattices to a forest."""

from __future__ import annotations

from collections.abc import Sequence
from functools import reduce

import numpy as np

from hpbgpu.core.arrays import Array
from hpbgpu.core.hashing import group
from hpbgpu.search.contract import CELL, TABLE, Batch
from hpbgpu.search.decoder import Decoder, Searched
from hpbgpu.search.gathering import FIRST_LIST, OPEN_LIST, gather_rules, rank_rules
from hpbgpu.search.offers import find_offers
from hpbgpu.search.stack.contract import (
    LABEL_BITS,
    NO_ORIENTATION,
    PHRASES,
    Paths,
    StackBatch,
    StackFeature,
    StackGuide,
)
from hpbgpu.search.stack.coverage import Reordering
from hpbgpu.search.stack.fill import Stacks
from hpbgpu.search.stack.graph import Graph, arc_tokens, find_paths
from hpbgpu.search.stack.options import Lists, lay_out
from hpbgpu.text.lattice import Lattice, Source
from hpbgpu.text.vocabulary import with_marks

_MOST_PATHS = 2 ** (31 - LABEL_BITS)


class StackDecoder(Decoder):
    enough_sentences = 24

    def search(self, sentences: Sequence[Source], all_edges: bool) -> Searched:
        lattices = list(map(Lattice.of, sentences))
        batch, graph, lists = self._prepare(lattices)
        options = lay_out(graph, batch.paths, self._path_scores(batch), lists, self._guide(batch))
        reordering = self._reordering(batch, graph)
        ordered = self._ordered(batch, graph)
        stacks = Stacks(
            graph, batch.paths, options, reordering, ordered, self.settings, self._scale
        )
        batch.memo[Stacks] = stacks
        scorings = self._scorings(batch)
        return Searched(batch, stacks.fill(scorings, all_edges), scorings)

    def edge_values(self, searched: Searched, edges: Array) -> list[Array]:
        batch, values = searched.batch, super().edge_values(searched, edges)
        assert isinstance(batch, StackBatch)
        for feature, feature_values in zip(self.system.features, values, strict=True):
            if isinstance(feature, StackFeature):
                if (by_path := feature.path_values(batch)) is not None:
                    feature_values += by_path[edges[:, CELL] >> LABEL_BITS]
                if feature.jump_value:
                    feature_values[:, 0] += feature.jump_value * batch.memo[Stacks].jumps(edges)
        return values

    def unlisted_scores(self, batch: Batch, edges: Array) -> Array:
        assert isinstance(batch, StackBatch)
        return self._unweighed_arcs(batch)[edges[:, CELL] >> LABEL_BITS]

    def _deepest(self, batch: Batch) -> int:
        stacks: Stacks = batch.memo[Stacks]
        return stacks.deepest

    @property
    def _stack_features(self) -> list[StackFeature]:
        return [feature for feature in self.system.features if isinstance(feature, StackFeature)]

    def _prepare(self, lattices: Sequence[Lattice]) -> tuple[StackBatch, Graph, Lists]:
        table = self.system.table_for(lattices, self.settings.max_span)
        marked = with_marks(self.system.source.encode([lattice.words for lattice in lattices]))
        spellings = [word for lattice in lattices for word in ("", *lattice.words, "")]
        graph = Graph.of(lattices, marked)
        joined = np.append(graph.ends[:-1] == graph.starts[1:], False)
        offers = find_offers(spellings, self.system.target, self.settings.max_span, joined)
        longest, matchable = min(self.settings.max_span, table.sources.deepest), graph
        if offers:
            longest = max(longest, int(offers.widths.max()))
            matchable = graph._replace(words=offers.without_terms(graph.words))
        sides, tokens = find_paths(table, matchable, longest)
        copies, written, widths = self._copies(table, marked.values, spellings, offers)
        side, first = group(sides)
        rules, offsets = gather_rules(table, sides[first], copies, written, offers)
        words = rules.targets[FIRST_LIST:]  # they follow the predecessor
        words[:, 1], words[:, 0] = words[:, 0], 0

        singles = np.full((1 + len(copies), tokens.shape[1]), -1, np.int32)
        places = np.arange(longest)
        singles[1:] = np.where(places < widths[:, None], copies[:, None] + places, -1)
        tokens = np.concatenate([singles[:1], tokens, singles[1:]])
        if len(tokens) > _MOST_PATHS:
            raise MemoryError
        copy_lists = FIRST_LIST + len(first) + np.arange(len(copies))
        of_path = np.concatenate([[OPEN_LIST], FIRST_LIST + side, copy_lists])
        paths = _described(graph, tokens, _arc_scores(lattices, arc_tokens(marked), len(spellings)))

        batch = StackBatch(
            marked, spellings, 1, rules, table, paths=paths, positions=graph.positions
        )
        batch.neighbours, batch.offers = _around(graph, graph.starts, graph.ends), offers
        scores = self._rule_scores(batch)
        self._bans(table, sides[first], scores)
        order, offsets = rank_rules(offsets, scores, self.settings.table_limit)
        batch.rules, swappable = rules.take(order), None
        if self.system.swappable is not None:
            swappable = batch.rules.kind == TABLE
            swappable[swappable] = self.system.swappable[batch.rules.row[swappable]]
        return batch, graph, Lists(of_path, offsets, scores[order], swappable)

    def _ordered(self, batch: StackBatch, graph: Graph) -> Array:
        """For each node, how many tokens before it must keep their order. A lattice with several
        paths has no one order, and gets zeros."""
        if (keeping := self.system.keeping) is None:
            return np.zeros(len(graph.level), np.int64)
        before, nodes = keeping.ordered_before(graph.words, batch.spellings), np.diff(graph.nodes)
        return before[graph.first_arc] * np.repeat(batch.sentences.lengths == nodes + 1, nodes)

    def _unweighed_arcs(self, batch: StackBatch) -> Array:
        """What the arcs' scores add to each path, if no feature weighs them."""
        weighed = any(feature.weighs_arcs for feature in self._stack_features)
        weight = 0.0 if weighed else self.settings.lattice_weight
        return weight * batch.paths.scores.sum(1, dtype=np.float64)

    def _path_scores(self, batch: StackBatch) -> Array:
        scores = self._unweighed_arcs(batch)
        for feature in self._stack_features:
            if (values := feature.path_values(batch)) is not None:
                scores += (values * self._weights[feature]).sum(1)
        return scores

    def _guide(self, batch: StackBatch) -> StackGuide:
        offers = (
            f.stack_guide(batch, self._weights[f], self.transfer) for f in self._stack_features
        )
        guides = [guide for guide in offers if guide is not None]
        parts = (
            [forecast for guide in guides if (forecast := guide[n]) is not None] for n in range(2)
        )
        return StackGuide._make(
            reduce(np.add, forecasts) if forecasts else None for forecasts in parts
        )

    def _reordering(self, batch: StackBatch, graph: Graph) -> Reordering:
        features, swaps = self._stack_features, self.system.swappable is not None
        limit, longest = self.settings.distortion_limit, int(graph.level.max())
        if swaps:
            limit = 2 * batch.paths.tokens.shape[1]
        elif isinstance(limit, str) or limit < 0:
            limit = longest
        reads = max([PHRASES if swaps else NO_ORIENTATION, *(f.reads for f in features)])
        jump_score = sum(float(self._weights[f][0]) * f.jump_value for f in features)
        return Reordering(min(int(limit), longest), swaps, reads, float(jump_score))


def _arc_scores(lattices: Sequence[Lattice], arcs: Array, tokens: int) -> Array:
    """(tokens + 1, values). Padding reads the last row, and a missing score is 0."""
    scores = np.zeros((tokens + 1, max(each.scores.shape[1] for each in lattices)), np.float32)
    for lattice in lattices if scores.size else ():
        lattice_arcs, arcs = np.split(arcs, [len(lattice.words)])
        scores[lattice_arcs, : lattice.scores.shape[1]] = lattice.scores
    return scores


def _described(graph: Graph, tokens: Array, arc_scores: Array) -> Paths:
    last = tokens[np.arange(len(tokens)), np.sum(tokens >= 0, axis=1) - 1]
    starts, ends = graph.starts[tokens[:, 0]], graph.ends[last]
    return Paths(starts, ends, tokens, _around(graph, starts, ends), arc_scores[tokens].sum(1))


def _around(graph: Graph, starts: Array, ends: Array) -> Array:
    return np.column_stack([graph.arriving[starts], graph.first_arc[ends]])
