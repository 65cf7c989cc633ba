"""The language model's tensor scorer: `lm/join.py` with masks in place of branches."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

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


def join(table: Tensors, first: Tensor, second: Tensor) -> tuple[Tensor, Tensor]:
    """Fragments are (2, n) int32, left and right states. Returns the joined ones, and scores."""
    before, after = first[1] >> 1, second[0] >> 1
    score, left, right, left_change, right_change = table.cross(before, after)
    first_open, second_open = 1 - (first[1] & 1), 1 - (second[0] & 1)
    score = score + first_open * left_change
    score = score + second_open * right_change
    closed = 1 - first_open * second_open * ((left == right) & (left != before) & (left != after))
    joined = torch.stack(
        [
            first[0] + first_open * (2 * left + closed - first[0]),
            second[1] + second_open * (2 * right + closed - second[1]),
        ]
    )
    no_first, no_second = first[1] == 0, second[0] == 0
    joined = torch.where(no_second, first, torch.where(no_first, second, joined))
    return joined, score * ~(no_first | no_second)


def _join_at(table: Tensors, first: Tensor, second: Tensor, seams: Tensor) -> tuple[Tensor, Tensor]:
    """Join (n, 2) fragments. Except at `seams`, one of the two is empty, and so all zeros."""
    joined, score = join(
        table, rows(first, seams).T.contiguous(), rows(second, seams).T.contiguous()
    )
    places = seams.long()
    fragments = (first + second).view(torch.int64)[:, 0].index_copy(0, places, _packed(joined))
    return fragments[:, None].view(torch.int32), score.new_zeros(len(first)).index_copy(
        0, places, score
    )


def _packed(fragments: Tensor) -> Tensor:
    """Each fragment as one number; copying single numbers is far quicker than copying rows."""
    return fragments[0] + (fragments[1].long() << 32)


def make_scorer(table: Tensors, word_runs: Tensor, unit: float) -> TensorScorer:
    """The language model's tensor scorer.

    `word_runs` is (rules, 3, 2). The scorer's `seams` come from `LanguageModel.tensor_plan`.
    """
    by_run = word_runs.transpose(0, 1).contiguous()

    def score(candidates: Tensor, states: Tensor, *seams: Tensor) -> tuple[Tensor, Tensor]:
        count, columns = len(candidates), candidates.T.contiguous()
        run_states = [rows(word_run, columns[RULE]) for word_run in by_run]
        children = rows(states, columns[FIRST_CHILD:CELL].flatten())
        # Each gap with the run before it, both at once; then those two; then the last run.
        halves, scores = _join_at(table, torch.cat(run_states[:2]), children, seams[0])
        fragment, middle = _join_at(table, halves[:count], halves[count:], seams[1])
        fragment, last = _join_at(table, fragment, run_states[2], seams[2])
        total = scores[:count] + scores[count:] + middle + last
        return (total * unit).float()[:, None], fragment

    return score
