"""Weighting a graph of rule applications by an n-gram model, and pruning it to lattices.

A *state* is a node with an n-gram history, so each arc has an exact probability. The paths into a
state have equally many words, so all sentences advance together, a word a step.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hpbgpu.core.arrays import Array, Ragged, offsets_of, ranges
from hpbgpu.core.hashing import group
from hpbgpu.core.trie import pack
from hpbgpu.lm.join import append_words
from hpbgpu.lm.seams import RIGHT, SCORE, Joins
from hpbgpu.lm.table import UNIT, NgramTable
from hpbgpu.preorder.chunk.rules import Graph
from hpbgpu.preorder.link_order import places_in
from hpbgpu.text.lattice import Lattice
from hpbgpu.text.limits import MOST_LATTICE_NODES
from hpbgpu.text.vocabulary import BEGIN, END

SILENT = -1  # the symbol of a word that the n-gram model passes over
_FEWEST_STATES, _STATES_AN_ARC = 32, 4  # kept for each sentence at each step, before pruning
_NO_PATH = -(2**62)


class _Step(NamedTuple):
    """The arcs that take one more word. States are numbered within their own steps."""

    starts: Array
    ends: Array
    tokens: Array
    scores: Array  # in `UNIT`s
    merits: Array  # the scores, less what breaks ties
    before: Array  # the merit of the best path to each arc's start
    best_arcs: Array  # for each state at the end: the last arc of its best path
    is_goal: Array  # for each state at the end


class Weighted:
    """A graph of orders with an n-gram model's scores on its arcs.

    `symbols` has a row of the model's words for each sentence. With no model, all paths tie.
    """

    def __init__(self, graph: Graph, symbols: Ragged, model: NgramTable | None, arcs: int) -> None:
        self._graph, self._symbols, self._model, self._arcs = graph, symbols, model, arcs
        self._sentences, self._places = symbols.owners(), places_in(symbols.offsets)
        self._joins, self._steps = Joins.new(), list[_Step]()
        self._context_free = np.zeros(
            len(symbols.values), np.int64
        )  # each word's score with no context
        nodes = graph.starts[symbols.lengths > 0]
        states = np.zeros((4, len(nodes)), np.int64)  # node, history, merit, context-free score
        states[0] = nodes
        if model is not None:
            states[1] = model.words[BEGIN, RIGHT]
            self._context_free += model.words[symbols.values, SCORE] * (symbols.values != SILENT)
        while np.any(graph.first_arc[states[0] + 1] > graph.first_arc[states[0]]):
            states = self._advance(states)

    def best_orders(self) -> Ragged:
        order = np.empty(len(self._places), np.int32)
        for place, (step, arcs) in enumerate(zip(self._steps, self._best_arcs(), strict=True)):
            tokens = step.tokens[arcs]
            order[tokens - self._places[tokens] + place] = self._places[tokens]
        return Ragged(order, self._symbols.offsets)

    def lattices(self, words: Sequence[str]) -> list[Lattice]:
        """Each sentence's pruned lattice. `words` spells the batch's tokens."""
        if not self._steps:
            return [Lattice.of([])] * self._symbols.rows
        firsts = offsets_of([0, self._symbols.rows, *(len(step.is_goal) for step in self._steps)])
        columns = (
            (step.starts + firsts[n + 1], step.ends + firsts[n + 2], step.tokens, step.scores)
            for n, step in enumerate(self._steps)
        )
        starts, ends, tokens, scores = map(np.concatenate, zip(*columns, strict=True))
        kept = self._pruned(self._sentences[tokens])
        sentences, tokens = self._sentences[tokens[kept]], tokens[kept]
        states = pack(sentences, starts[kept]), pack(sentences, ends[kept])
        nodes = np.unique(np.concatenate(states))
        lowest = np.searchsorted(nodes, sentences << 32)
        starts, ends = ((np.searchsorted(nodes, keys) - lowest).astype(np.int32) for keys in states)
        values = (scores[kept, None] * UNIT).astype(np.float32)[:, : int(self._model is not None)]
        spelled, places = np.array(words, object)[tokens].tolist(), self._places[tokens]
        bounds = np.searchsorted(sentences, np.arange(self._symbols.rows + 1)).tolist()
        return [
            Lattice(spelled[arcs], starts[arcs], ends[arcs], values[arcs], places[arcs])
            for arcs in map(slice, bounds, bounds[1:])
        ]

    def _advance(self, states: Array) -> Array:
        graph, lowest = self._graph, self._graph.first_arc[states[0]]
        counts = graph.first_arc[states[0] + 1] - lowest
        arcs, starts = ranges(lowest, counts), np.repeat(np.arange(len(counts)), counts)
        _, histories, before, context_free = states[:, starts]
        tokens, nodes = graph.tokens[arcs], graph.ends[arcs]
        is_goal = nodes == graph.goals[self._sentences[tokens]]
        histories, scores = self._scored(histories, self._symbols.values[tokens], is_goal)
        # Of equal orders, the one that moves words least; then any, so that pruning can choose.
        places = self._places[tokens].astype(np.int64)
        moved = np.abs(places - len(self._steps))
        merits = scores - (moved > 0) * (64 * moved + (places * 37 + moved * moved * 11) % 61)
        totals, context_free = before + merits, context_free + self._context_free[tokens]

        ends, firsts = group(pack(nodes, histories))
        best = _best_of(ends, totals, len(firsts))
        # States have covered different words, so rank them by what the order alone has gained.
        ranks = _ranks(self._sentences[tokens[best]], (totals - context_free)[best])
        alive = ranks < max(_FEWEST_STATES, _STATES_AN_ARC * self._arcs)
        kept, best = alive[ends], best[alive]
        ends = offsets_of(alive)[ends]
        columns = (column[kept] for column in (starts, ends, tokens, scores, merits, before))
        self._steps.append(_Step(*columns, offsets_of(kept)[best], is_goal[best]))  # type: ignore[call-arg]
        return np.array([column[best] for column in (nodes, histories, totals, context_free)])

    def _scored(self, histories: Array, symbols: Array, is_goal: Array) -> tuple[Array, Array]:
        """The histories after these symbols, and their log probabilities."""
        fragments = np.zeros((len(histories), 3), np.int64)
        if self._model is not None:
            fragments[:, RIGHT] = histories
            for rows, words in ((symbols != SILENT, symbols), (is_goal, 0 * symbols + END)):
                longer = fragments[rows]
                append_words(self._model, self._joins, words[rows].astype(np.int32), longer)
                fragments[rows] = longer
        return fragments[:, RIGHT] * ~is_goal, fragments[:, SCORE]

    def _best_arcs(self) -> list[Array]:
        """For each step, its arcs on the sentences' best paths."""
        found, states = list[Array](), np.zeros(0, np.int64)
        for step in reversed(self._steps):
            found.append(step.best_arcs[np.concatenate([states, np.flatnonzero(step.is_goal)])])
            states = step.starts[found[-1]]
        return found[::-1]

    def _pruned(self, sentences: Array) -> Array:
        """The arcs to keep, by sentence: those of the best paths, as far as the cap allows."""
        merits, starts, onward = list[Array](), np.zeros(0, np.int64), np.zeros(0, np.int64)
        for step, best in zip(reversed(self._steps), reversed(self._best_arcs()), strict=True):
            rest = np.where(step.is_goal, 0, _NO_PATH)
            np.maximum.at(rest, starts, onward)
            starts, onward = step.starts, rest[step.ends] + step.merits
            merits.append(step.before + onward)
            merits[-1][best] = -_NO_PATH
        through = np.concatenate(merits[::-1])  # of the best path through each arc
        # An arc's best path has no worse arc, so a threshold leaves no dead end.
        caps = np.minimum(self._arcs * self._symbols.lengths, MOST_LATTICE_NODES - 1)
        first_out = _ranks(sentences, through) == caps[sentences]
        thresholds = np.full(len(caps), _NO_PATH // 2)
        thresholds[sentences[first_out]] = np.maximum(through[first_out], _NO_PATH // 2)
        kept = np.flatnonzero(through > thresholds[sentences])
        return kept[np.argsort(sentences[kept], kind="stable")]


def _best_of(groups: Array, values: Array, count: int) -> Array:
    """For each group, the first row with its highest value."""
    highest, rows = np.full(count, _NO_PATH), np.full(count, len(groups))
    np.maximum.at(highest, groups, values)
    winners = np.flatnonzero(values == highest[groups])
    np.minimum.at(rows, groups[winners], winners)
    return rows


def _ranks(groups: Array, values: Array) -> Array:
    """Each value's rank in its group, from 0 for the highest."""
    order, ranks = np.lexsort((-values, groups)), np.empty(len(groups), np.int64)
    ranks[order] = places_in(offsets_of(np.bincount(groups)))
    return ranks
