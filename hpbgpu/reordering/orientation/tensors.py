"""The tensor scorer that every orientation network shares."""

from __future__ import annotations

import torch
from torch import Tensor

from hpbgpu.core.arrays import Array
from hpbgpu.core.transfer import Transfer, rows
from hpbgpu.neural.weights import pad
from hpbgpu.reordering.network import OrientationNetwork, Spans, span_context
from hpbgpu.reordering.orientation.feature import (
    FIRST_WORD,
    LABELS,
    LAST_WORD,
    SPAN,
    UNIFORM,
    OrientationFeature,
)
from hpbgpu.reordering.orientation.instances import BEFORE
from hpbgpu.reordering.orientation.labels import LABEL_MASK, SEES_BEFORE, UNSCORED
from hpbgpu.search.contract import CELL, FIRST_CHILD, RULE, Batch, TensorScorer
from hpbgpu.text.vocabulary import BLANK, UNKNOWN


def source_spans(
    feature: OrientationFeature, batch: Batch, transfer: Transfer
) -> tuple[OrientationNetwork, Spans]:
    """The network, and each row of `feature.sources` with blank target words."""
    network = transfer.resident(feature, feature.network)
    if (feature, transfer) not in batch.memo:
        words, tokens, lengths, _ = feature.sources(batch)
        source, context = transfer.upload(words).long(), None
        if type(network).encode is not OrientationNetwork.encode:
            padded, places = pad(batch.sentences)
            context = span_context(
                network, transfer.upload(padded), transfer.upload(places[tokens])
            )
        length = transfer.upload(lengths).clamp(min=1)
        batch.memo[feature, transfer] = Spans(
            source, torch.full_like(source, BLANK), length, context
        )
    return network, batch.memo[feature, transfer]


def span_log_probs(
    feature: OrientationFeature, batch: Batch, transfer: Transfer, target: Array | None = None
) -> Array:
    """(rows, 6), for each row of `feature.sources`. With no `target` words, all four are blank."""
    network, spans = source_spans(feature, batch, transfer)
    if target is not None:
        spans = spans._replace(target=transfer.upload(target).long())
    return transfer.download(log_softmax(network(spans)).flatten(1))


def log_softmax(logits: Tensor) -> Tensor:
    """Over the last axis of (n, 2, 3). Torch's own is slow when that axis is so short."""
    return logits.float().permute(2, 0, 1).contiguous().log_softmax(0).permute(1, 2, 0)


def _either(word: Tensor, other: Tensor) -> Tensor:
    return word + other * (word == BLANK)


def make_scorer(feature: OrientationFeature, batch: Batch, transfer: Transfer) -> TensorScorer:
    network, sources = source_spans(feature, batch, transfer)
    rules, views = transfer.upload(feature.rule_rows(batch)), feature.sources(batch).views
    uniform_unknown = feature.uniform_unknown
    # For each label, a mask of the two values that it adds to.
    label, orientation = (
        torch.arange(UNSCORED + 1, device=rules.device)[:, None],
        torch.arange(3, device=rules.device),
    )
    masks = (
        torch.stack([label // 3 == orientation, label % 3 == orientation], 1)
        * (label < UNSCORED)[:, None].float()
    )

    def score(candidates: Tensor, states: Tensor, scored: Tensor) -> tuple[Tensor, Tensor]:
        if not len(scored):  # so that no network meets an empty batch; the gap's mask decides
            scored = scored.new_zeros(1)
        rule = rows(rules, candidates[:, RULE]).T.contiguous()
        children = rows(states, candidates[:, FIRST_CHILD:CELL]).permute(2, 1, 0).contiguous()
        first, last = children[FIRST_WORD], children[LAST_WORD]  # (gap, n)
        before_two = _either(rule[3], _either(last[0], rule[1]))
        after_one = _either(rule[2], _either(first[1], rule[4]))
        own_first = _either(rule[0], _either(first[0], after_one))
        own_last = _either(rule[5], _either(last[1], before_two))

        around = torch.stack([rule[1], before_two]), torch.stack([after_one, rule[4]])
        described = torch.stack([first, last, *around, rule[LABELS:], children[SPAN]], 2)
        gaps = rows(described.flatten(0, 1), scored)
        labels = gaps[:, 4]
        row = gaps[:, 5] * views + (labels // SEES_BEFORE & views - 1)
        spans = Spans(
            rows(sources.source, row),
            gaps[:, :4].long(),
            rows(sources.length, row),
            None if sources.context is None else rows(sources.context, row),
        )
        log_probs = log_softmax(network(spans))
        if uniform_unknown:
            unknown = (spans.source[:, :BEFORE] == UNKNOWN) | (spans.target[:, :BEFORE] == UNKNOWN)
            log_probs = log_probs.masked_fill(unknown.any(1)[:, None, None], UNIFORM)
        own = (rows(masks, labels & LABEL_MASK) * log_probs).flatten(1)
        values = (
            own.new_zeros((2 * len(candidates), 6)).index_copy(0, scored.long(), own).view(2, -1, 6)
        )
        return values[0] + values[1], torch.stack([own_first, own_last, candidates[:, CELL]], 1)

    return score
