"""`reordering=span` as a feature. It reads only the source, so its guide is exact.

Its four values, in natural logs but for the last:

1. ln P(the span is a consistent block), for each rule's span and each glued prefix;
2. the log odds of having no link, for each source word that its rule leaves unlinked;
3. for each pair of source words that a rule swaps: the log odds of a swap against keeping their
   order, times P(they have an order), over their distance;
4. for the same pairs, P(swapped) - P(in order).

So the last three are 0 for a translation that links every word and keeps their order.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from hpbgpu.core.arrays import Array
from hpbgpu.core.jit import kernel
from hpbgpu.reordering.span.layers import (
    BLOCK,
    IN_ORDER,
    PREFIX,
    SWAPPED,
    UNLINKED,
    UNORDERED,
    SpanLayers,
)
from hpbgpu.reordering.span.terms import rule_terms
from hpbgpu.search.chart.span_guide import FACTOR, SpanGuide, SpanGuided, find_anchors, term_cell
from hpbgpu.search.contract import (
    CELL,
    FIRST_CHILD,
    RULE,
    SECOND_CHILD,
    Batch,
    CompiledScorer,
    TensorScorer,
)

if TYPE_CHECKING:
    import torch

    from hpbgpu.core.transfer import Transfer
    from hpbgpu.reordering.span.network import SpanNetwork

_BLOCKS, _UNLINKED_WORDS, _NEAR_PAIRS, _ALL_PAIRS = range(4)


class Tables(NamedTuple):
    """A `SpanGuide` before weighting: its scores are (cells, size)."""

    stride: int
    cells: Array
    spans: Array
    bounds: Array
    terms: Array


class SpanFeature(SpanGuided):
    size = 4
    state_size = 1  # the cell, which splits no hypotheses
    has_twin = True

    def __init__(self, name: str, arrays: dict[str, Array], words: int) -> None:
        self.name, self._arrays, self._layers = name, arrays, SpanLayers(arrays, words)

    def network(self, device: torch.device) -> SpanNetwork:
        from hpbgpu.neural.weights import built
        from hpbgpu.reordering.span.network import SpanNetwork

        words, hidden = self._layers.encoder.words, self._layers.encoder.hidden
        rows = words.row, words.row_class
        return built(lambda: SpanNetwork(rows, words.size, hidden), self._arrays).to(device)

    def _tables(self, batch: Batch, transfer: Transfer | None) -> Tables:
        if self not in batch.memo:
            shape = len(batch.spellings), batch.stride, self.size
            cells, pairs = _values(*self._judge(batch, transfer), shape)
            cells, spans = (each.reshape(batch.cells, -1) for each in (cells, _span_sums(pairs)))
            batch.memo[self] = Tables(
                batch.stride, cells, spans, *rule_terms(batch.table.shapes, batch)
            )
        tables: Tables = batch.memo[self]
        return tables

    def _judge(self, batch: Batch, transfer: Transfer | None) -> tuple[Array, Array, Array]:
        """The first token, the width and the logits of each span that a rule may cover."""
        offsets = batch.sentences.offsets
        room = offsets[batch.sentences.owners() + 1] - 1 - np.arange(offsets[-1])
        room[offsets[:-1]] = 0  # no span starts at a mark
        first, distance = np.nonzero(np.arange(batch.stride - 1) < room[:, None])
        spans = batch.sentences, first, first + distance
        if transfer is None:
            return first, distance + 1, self._layers.logits(*spans)
        from hpbgpu.reordering.span.tensors import span_logits

        network = transfer.resident(self, self.network)
        return first, distance + 1, span_logits(network, *spans, transfer)

    def span_guide(self, batch: Batch, weights: Array, transfer: Transfer | None) -> SpanGuide:
        stride, cells, spans, bounds, terms = self._tables(batch, transfer)
        cells, spans = (np.einsum("cf,f->c", values, weights) for values in (cells, spans))
        return SpanGuide(stride, cells, spans, bounds, terms)

    def compiled_scorer(self, batch: Batch) -> CompiledScorer:
        tables = self._tables(batch, None)

        def score(candidates: Array, states: Array) -> tuple[Array, Array]:
            values = tables.cells.take(candidates[:, CELL], axis=0)
            _add_terms(tables, candidates, states, values)
            return values, candidates[:, CELL:].copy()

        return score

    def tensor_scorer(self, batch: Batch, transfer: Transfer) -> TensorScorer:
        from hpbgpu.reordering.span.tensors import make_scorer

        return make_scorer(self._tables(batch, transfer), transfer)


def _values(first: Array, width: Array, logits: Array, shape: tuple[int, int, int]) -> Array:
    """By token and width: a cell's own values, and those of its two edge words as a pair."""
    cells, pairs = values = np.zeros((2, *shape), np.float32)
    word = width == 1
    cells[first, width, _BLOCKS] = -np.logaddexp(0, -logits[BLOCK])
    cells[first[word], 0, _BLOCKS] = -np.logaddexp(0, -logits[PREFIX, word])  # the glue cell
    pairs[first[word], 1, _UNLINKED_WORDS] = logits[UNLINKED, word]

    first, width, logits = first[~word], width[~word], logits[:BLOCK].compress(~word, axis=1)
    chances = np.exp(logits - logits.max(0))
    chances /= chances.sum(0)
    odds = logits[SWAPPED] - logits[IN_ORDER]
    pairs[first, width, _NEAR_PAIRS] = odds * (1 - chances[UNORDERED]) / (width - 1)
    pairs[first, width, _ALL_PAIRS] = chances[SWAPPED] - chances[IN_ORDER]
    return values


def _span_sums(pairs: Array) -> Array:
    """From the values of each span's two edge words, (tokens, widths, size), to their sums over
    all the pairs inside each span. No sum reads outside its span, so batches change nothing."""
    for width in range(2, pairs.shape[1]):  # first, over the pairs that end where the span does
        pairs[:-1, width] += pairs[1:, width - 1]
    return pairs.cumsum(1)


@kernel
def _add_terms(tables: Tables, candidates: Array, states: Array, values: Array) -> None:
    for number in range(len(candidates)):
        candidate = candidates[number]
        bounds = tables.bounds[np.uint32(candidate[RULE])]
        if bounds[0] == bounds[1]:
            continue
        first = states[np.uint32(candidate[FIRST_CHILD]), 0]
        second = states[np.uint32(candidate[SECOND_CHILD]), 0]
        if 0 < second < first:
            first, second = second, first
        anchors = find_anchors(tables.stride, candidate[CELL], first, second)
        for row in range(np.uint64(bounds[0]), np.uint64(bounds[1])):
            term = tables.terms[row]
            sums = tables.spans[term_cell(tables.stride, anchors, term)]
            for column in range(len(sums)):
                values[number, column] += np.float32(term[FACTOR]) * sums[column]
