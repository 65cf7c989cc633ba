"""`reordering=span` on a PyTorch device."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from hpbgpu.core.arrays import Array, Ragged
from hpbgpu.core.transfer import Transfer, rows
from hpbgpu.neural.weights import pad
from hpbgpu.reordering.span.network import SpanNetwork
from hpbgpu.search.contract import CELL, FIRST_CHILD, RULE, TensorScorer

if TYPE_CHECKING:
    from hpbgpu.reordering.span.feature import Tables


def span_logits(
    network: SpanNetwork, sentences: Ragged, first: Array, last: Array, transfer: Transfer
) -> Array:
    """The twin of `SpanLayers.logits`."""
    padded, places = pad(sentences)
    logits = network(*map(transfer.upload, (padded, places[first], places[last])))
    return transfer.download(logits.T.contiguous())


def make_scorer(tables: Tables, transfer: Transfer) -> TensorScorer:
    # Each rule gets as many terms as the longest, by repeating one whose factor is 0.
    padded = np.concatenate([tables.terms, np.zeros((1, 4), np.int32)])
    slots = np.arange(np.diff(tables.bounds).max(initial=1), dtype=np.int32)
    cell_values, spans, bounds, terms, slot = map(
        transfer.upload, (tables.cells, tables.spans, tables.bounds, padded, slots)
    )
    stride, nothing = tables.stride, len(tables.terms)

    def score(candidates: Tensor, states: Tensor) -> tuple[Tensor, Tensor]:
        one, two = rows(states[:, 0], candidates[:, FIRST_CHILD:CELL]).unbind(1)
        first = torch.where((two > 0) & (two < one), two, one)
        gaps, cell = torch.stack([first, one + two - first], 1), candidates[:, CELL:]
        anchors = torch.cat([cell // stride, gaps // stride + gaps % stride], 1)
        begin, end = rows(bounds, candidates[:, RULE])[:, :, None].unbind(1)
        listed = rows(terms, torch.where(begin + slot < end, begin + slot, nothing))
        start, stop, shift, factor = listed.unbind(2)
        cells = anchors.gather(1, start.long()) * (stride - 1) + anchors.gather(1, stop.long())
        added = (rows(spans, cells + shift) * factor[:, :, None]).sum(1)
        return rows(cell_values, candidates[:, CELL]) + added, cell.clone()

    return score
