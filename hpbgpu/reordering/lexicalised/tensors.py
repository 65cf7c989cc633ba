"""The tensor scorers of the lexicalised models. `chain.py` and `huck.py` have their twins."""

from __future__ import annotations

import torch
from torch import Tensor

from hpbgpu.core.arrays import Array
from hpbgpu.core.transfer import Transfer, rows
from hpbgpu.grammar.blocks import DISCONTINUOUS, LEFT, MONOTONE, RIGHT, SWAP
from hpbgpu.reordering.lexicalised import huck
from hpbgpu.reordering.lexicalised.chain import (
    FAR,
    GAP_RANKS,
    LAST_RANK,
    REACHES_END,
    REACHES_START,
)
from hpbgpu.reordering.lexicalised.tables import RESOLUTION, LexicalisedFeature
from hpbgpu.search.contract import CELL, FIRST_CHILD, RULE, Batch, TensorScorer


def _resident(transfer: Transfer, key: object, array: Array) -> Tensor:
    return transfer.resident(key, torch.from_numpy(array).to)


def upload(
    feature: LexicalisedFeature, batch: Batch, transfer: Transfer
) -> tuple[Tensor, Tensor, Tensor]:
    """`Inputs` on the device, with `settle` as (3 × distributions, 3)."""
    ids, geometry, settle = feature.inputs(batch)
    return (
        transfer.upload(ids),
        transfer.upload(geometry),
        _resident(transfer, feature, settle).flatten(0, 1),
    )


def chain_scorer(rule_ids: Tensor, rule_geometry: Tensor, settle: Tensor) -> TensorScorer:
    def score(candidates: Tensor, states: Tensor) -> tuple[Tensor, Tensor]:
        geometry = rows(rule_geometry, candidates[:, RULE]).T.contiguous().int()
        ids = rows(rule_ids, candidates[:, RULE]).permute(1, 2, 0)  # (run, side, n)
        children = rows(states, candidates[:, FIRST_CHILD:CELL]).permute(1, 2, 0)
        # An item is (side, its unit's lowest rank, highest rank and distribution, n).
        word_runs = torch.cat([geometry[:GAP_RANKS].view(3, 2, 2, -1), ids[:, :, None]], 2)
        rank = geometry[GAP_RANKS:LAST_RANK, None]
        lowest = torch.where((children & REACHES_START).bool(), rank, -FAR)
        highest = torch.where((children & REACHES_END).bool(), rank, FAR)
        gaps = torch.stack([lowest, highest, children >> 2], 2)

        (first, previous), started = word_runs[0], geometry[0] >= 0
        values = settle.new_zeros((len(candidates), 2, 3))
        for item in range(1, 5):
            ends = gaps[item // 2] if item % 2 else word_runs[item // 2]
            present = geometry[GAP_RANKS + item // 2 if item % 2 else 2 * item] >= 0
            found = torch.where(ends[LEFT, 1] + 1 == previous[0], SWAP, DISCONTINUOUS)
            found = torch.where(previous[1] + 1 == ends[LEFT, 0], MONOTONE, found)
            met = torch.stack([ends[LEFT, 2], previous[2]], 1) * (started & present)[:, None]
            values = values + rows(settle, 3 * met + found[:, None])  # id 0 adds nothing
            first, previous = (
                torch.where(started, first, ends[LEFT]),
                torch.where(present, ends[RIGHT], previous),
            )
            started = started | present
        lowest, highest, distribution = torch.stack([first, previous], 2)
        edges = REACHES_START * (lowest == 0) + REACHES_END * (
            highest == geometry[LAST_RANK, :, None]
        )
        return values.flatten(1), (4 * distribution + edges).int()

    return score


def huck_scorer(feature: huck.Huck, batch: Batch, transfer: Transfer) -> TensorScorer:
    rule_ids, rule_geometry, settle = upload(feature, batch, transfer)
    log_probs = _resident(transfer, (feature, "log_probs"), feature.table.log_probs)
    guesses = _resident(transfer, (feature, "guesses"), feature.guesses).flatten(0, 1)
    column = torch.arange(3, device=settle.device)

    def score(candidates: Tensor, states: Tensor) -> tuple[Tensor, Tensor]:
        code = (
            rows(rule_geometry, candidates[:, RULE])[:, :4].int().view(-1, 2, 2)
        )  # (n, gap, side)
        scored = code != huck.UNSCORED
        children = (
            rows(states, candidates[:, FIRST_CHILD:CELL]).view(-1, 2, 2, 4) * scored[..., None]
        )
        filler, awaited, if_met, if_not = children.unbind(3)
        found = code % huck.WAITS
        met = awaited == 1 + found
        values = rows(settle, 3 * filler + found) - rows(
            guesses, code + column[:2] * (huck.UNSCORED + 1)
        )
        missed = if_not[..., None] * (column == DISCONTINUOUS) - if_met[..., None] * (
            column + 1 == awaited[..., None]
        )
        values = values + missed * ~met[..., None] * RESOLUTION

        units = (rows(log_probs, filler) / RESOLUTION).int()
        if_met = met * if_met + units.gather(3, found[..., None].long())[..., 0]
        waiting = torch.stack([1 + found, if_met, met * if_not + units[..., DISCONTINUOUS]], 3)
        waiting = waiting * (scored & (code >= huck.WAITS))[..., None]
        distribution = rows(rule_ids, candidates[:, RULE])[:, 0, :, None]
        latest = torch.cat([distribution, waiting[:, 0] + waiting[:, 1]], 2)
        return (values[:, 0] + values[:, 1]).flatten(1), latest.flatten(1)

    return score
