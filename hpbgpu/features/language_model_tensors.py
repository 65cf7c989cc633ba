"""The language model's tensor scorer: `lm/join.py` with masks in place of branches."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from hpbgpu.core.transfer import look_up, rows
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


def join(table: TensorTable, first: Tensor, second: Tensor) -> tuple[Tensor, Tensor]:
    """Pieces are (2, n) int32, left and right states. Returns the joined ones, and scores."""
    reach = table.states.shape[1] // 2 - 1
    before, after = first[1] >> 1, second[0] >> 1
    behind = rows(table.states, before).T.contiguous()  # (columns, n)
    ahead = rows(table.states, after).T.contiguous()
    from_start, to_end = behind[:reach] == before, ahead[:reach] == after

    # One round a word of the second piece, over all context lengths at once. Longer n-grams
    # have higher node numbers, so a maximum picks the longest.
    nodes, left, right = behind[:reach], before, after
    score = -(behind[-1].long() + ahead[-2])
    for word in range(reach):
        keys = (nodes[: reach - word].long() << 32) + ahead[reach + word]
        found = look_up(table.pilots, table.slots, keys)
        score = score + (found >> 32).sum(0)
        entries = found.int()
        nodes = entries >> 2
        starting = nodes * (from_start[: reach - word] & (entries & EXTENDS_LEFT).bool())
        ending = nodes * (to_end[word] & (entries & EXTENDS_RIGHT).bool())
        left, right = torch.maximum(left, starting.amax(0)), torch.maximum(right, ending.amax(0))

    first_open, second_open = 1 - (first[1] & 1), 1 - (second[0] & 1)
    score = score + first_open * (rows(table.states, left)[:, -2] - behind[-2])
    score = score + second_open * (rows(table.states, right)[:, -1] - ahead[-1])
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


def make_scorer(table: TensorTable, runs: Tensor, unit: float) -> TensorScorer:
    """`runs` is (rules, 3, 2)."""

    def score(candidates: Tensor, states: Tensor) -> tuple[Tensor, Tensor]:
        count = len(candidates)
        own = rows(runs, candidates[:, RULE]).permute(2, 1, 0).contiguous()  # (2, run, n)
        children = rows(states, candidates[:, FIRST_CHILD:CELL]).permute(2, 1, 0).reshape(2, -1)
        # Each gap with the run before it, both at once; then those two; then the last run.
        halves, scores = join(table, own[:, :2].reshape(2, -1), children)
        piece, middle = join(table, halves[:, :count], halves[:, count:])
        piece, last = join(table, piece, own[:, 2])
        total = scores[:count] + scores[count:] + middle + last
        return (total * unit).float()[:, None], piece.T.contiguous()

    return score
