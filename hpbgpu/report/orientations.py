"""What the orientation models make of each nonterminal in a derivation."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch

from hpbgpu.core.arrays import Array
from hpbgpu.core.transfer import Transfer
from hpbgpu.reordering.network import Spans
from hpbgpu.reordering.orientation.feature import LABELS, UNIFORM, OrientationFeature
from hpbgpu.reordering.orientation.instances import BEFORE
from hpbgpu.reordering.orientation.labels import LABEL_MASK, SEES_BEFORE, UNSCORED
from hpbgpu.reordering.orientation.tensors import log_softmax, source_spans
from hpbgpu.report.derivations import Node
from hpbgpu.search.contract import CELL, GLUE, RULE
from hpbgpu.search.translations import Trace
from hpbgpu.text.vocabulary import BEGIN, BLANK, UNKNOWN


class Orientation(NamedTuple):
    node: Node  # fills the gap
    parent: Node
    chosen: tuple[int, int]  # left and right: monotone, swap or discontinuous
    forced: tuple[str, str]  # left and right: what left the gap no choice, or ""
    probabilities: list[list[float]]  # left and right, by orientation


def orientations(
    feature: OrientationFeature,
    trace: Trace,
    nodes: Sequence[Node],
    words: Array,
    transfer: Transfer,
) -> list[Orientation]:
    """One for each scored gap. `words` is the translation, in the target vocabulary.

    The search keeps only the chosen orientation's score, so the network is asked again.
    """
    rule_rows, views = feature.rule_rows(trace.batch), feature.sources(trace.batch).views
    gaps, rows, targets = [], [], []
    for parent in nodes:
        labels = rule_rows[trace.edges[parent.edge, RULE], LABELS:].tolist()
        for child, label in zip(parent.children, labels, strict=False):
            if label & LABEL_MASK != UNSCORED:
                gaps.append((child, parent, divmod(label & LABEL_MASK, 3), _forced(child, parent)))
                rows.append(trace.edges[child.edge, CELL] * views + label // SEES_BEFORE % views)
                targets.append(_target_slots(child, parent, words))
    if not gaps:
        return []

    with transfer.batch(), torch.no_grad():
        network, sources = source_spans(feature, trace.batch, transfer)
        row = transfer.upload(np.array(rows, np.int64))
        spans = Spans(
            sources.source[row],
            transfer.upload(np.array(targets, np.int64)),
            sources.length[row],
            None if sources.context is None else sources.context[row],
        )
        log_probs = log_softmax(network(spans))
        if feature.uniform_unknown:
            boundary = torch.cat([spans.source[:, :BEFORE], spans.target[:, :BEFORE]], 1)
            log_probs = log_probs.masked_fill((boundary == UNKNOWN).any(1)[:, None, None], UNIFORM)
        probabilities = np.exp(transfer.download(log_probs.contiguous())).tolist()
    found = [Orientation(*gap, sides) for gap, sides in zip(gaps, probabilities, strict=True)]
    return sorted(found, key=lambda orientation: orientation.node.number)


def _forced(child: Node, parent: Node) -> tuple[str, str]:
    """A gap at the edge of its rule's target side has no neighbour there to be judged against.

    Its orientation on that side follows from `orientation.edges`, whatever stands beside it in
    the sentence. A glued block counts as monotone.
    """
    if not parent.number:
        return "glue", "glue"
    left, right = ("the rule's edge" if parent.target[end] is child else "" for end in (0, -1))
    return left, right


def _target_slots(child: Node, parent: Node, words: Array) -> list[int]:
    """First, last, before and after. The decoder sees no further than the parent's own words."""
    start, end = child.target_start, child.target_end
    inside = [words[start], words[end - 1]] if start < end else [BLANK, BLANK]
    nothing_before = BEGIN if parent.kind == GLUE else BLANK
    before = words[start - 1] if start > parent.target_start else nothing_before
    return [*inside, before, words[end] if end < parent.target_end else BLANK]
