"""The language model's tensor scorer: `lm/join.py` with masks in place of branches."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from hpbgpu.core.fusion import fused
from hpbgpu.core.transfer import look_up, rows
from hpbgpu.features.ngram.packed_tensors import PackedTensors
from hpbgpu.lm.packed import PackedTable, Table
from hpbgpu.lm.table import EXTENDS_LEFT, EXTENDS_RIGHT, NgramTable
from hpbgpu.search.contract import CELL, FIRST_CHILD, RULE, TensorScorer


class TensorTable(NamedTuple):
    pilots: Tensor
    slots: Tensor
    states: Tensor

    @classmethod
    def of(cls, table: NgramTable, device: torch.device) -> TensorTable:
        arrays = table.pilots, table.slots, table.states
        return cls(*(torch.from_numpy(array).to(device) for array in arrays))

    def cross(self, before: Tensor, after: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor, Tensor]:
        """For seams between these nodes: their scores; the left and the right node that open
        fragments would get; and how much each of those two changes the guess on its side."""
        reach = self.states.shape[1] // 2 - 1
        behind = rows(self.states, before).T.contiguous()  # (columns, n)
        ahead = rows(self.states, after).T.contiguous()
        from_start, to_end = behind[:reach] == before, ahead[:reach] == after

        # One round a word of the second fragment, over all context lengths at once. Only look-ups
        # wait for each other, and the rest is done once for all rounds, which saves launches.
        nodes, left, right, rounds = behind[:reach], before, after, []
        score = -(behind[-1].long() + ahead[-2])
        for word in range(reach):
            keys = (nodes[: reach - word].long() << 32) + ahead[reach + word]
            found = look_up(self.pilots, self.slots, keys)
            nodes = found.int() >> 2
            rounds.append((found, from_start[: reach - word], to_end[word].expand_as(found)))
        if rounds:
            found, from_start, to_end = (torch.cat(column) for column in zip(*rounds, strict=True))
            score = score + (found >> 32).sum(0)
            entries = found.int()
            nodes = entries >> 2
            # Longer n-grams have higher node numbers, so a maximum picks the longest.
            starting = nodes * (from_start & (entries & EXTENDS_LEFT).bool())
            ending = nodes * (to_end & (entries & EXTENDS_RIGHT).bool())
            left, right = (
                torch.maximum(left, starting.amax(0)),
                torch.maximum(right, ending.amax(0)),
            )
        changes = (
            rows(self.states, left)[:, -2] - behind[-2],
            rows(self.states, right)[:, -1] - ahead[-1],
        )
        return score, left, right, *changes


Tensors = TensorTable | PackedTensors


def on_device(table: Table, device: torch.device) -> Tensors:
    if isinstance(table, PackedTable):
        return PackedTensors.of(table, device)
    return TensorTable.of(table, device)


@fused
def join(table: Tensors, first: Tensor, second: Tensor) -> tuple[Tensor, Tensor]:
    """Fragments are (n, 2) int32, left and right states. Returns the joined ones, and scores."""
    inner, outer = (
        torch.stack([first[:, 1], second[:, 0]]),
        torch.stack([first[:, 0], second[:, 1]]),
    )
    nodes, is_open = inner >> 1, inner & 1 == 0
    score, left, right, *changes = table.cross(nodes[0], nodes[1])
    score = score + (torch.stack(changes) * is_open).sum(0)
    closed = (~is_open | (left == nodes)).any(0) | (left != right)
    joined = torch.where(is_open, 2 * torch.stack([left, right]) + closed, outer)
    both = inner.amin(0) > 0  # an empty fragment is all zeros
    return torch.where(both[:, None], joined.T, first + second), score * both


def _join_at(table: Tensors, first: Tensor, second: Tensor, seams: Tensor, total: Tensor) -> Tensor:
    """Join fragments, and add to `total`. Except at `seams`, one of the two is empty."""
    fragments = first + second
    if len(seams):
        joined, score = join(table, rows(first, seams), rows(second, seams))
        total.index_add_(0, seams, score)
        # Copying single numbers is far quicker than copying rows.
        pairs = joined.flatten().view(torch.int64)
        fragments.view(-1).view(torch.int64).index_copy_(0, seams, pairs)
    return fragments


def make_scorer(table: Tensors, word_runs: Tensor, unit: float) -> TensorScorer:
    """The language model's tensor scorer.

    `word_runs` is (rules, 3, 2). The scorer's `seams` come from `LanguageModel.tensor_plan`.
    """
    by_run = word_runs.transpose(0, 1).contiguous()

    def score(candidates: Tensor, states: Tensor, *seams: Tensor) -> tuple[Tensor, Tensor]:
        count, runs = len(candidates), by_run.index_select(1, candidates[:, RULE])
        children = rows(states, candidates[:, FIRST_CHILD:CELL].T.flatten())
        total = states.new_zeros(2 * count, dtype=torch.int64)
        # Each gap with the run before it, both at once; then those two; then the last run.
        halves = _join_at(table, runs[:2].flatten(0, 1), children, seams[0], total)
        fragment = _join_at(table, halves[:count], halves[count:], seams[1], total)
        fragment = _join_at(table, fragment, runs[2], seams[2], total)
        return (total[:count] + total[count:]).float()[:, None] * unit, fragment

    return score
