"""Sums of a table's rows. A CPU trains them in kernels, as PyTorch's gradients are slow."""

from __future__ import annotations

from functools import reduce
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from hpbgpu.core.arrays import Array
from hpbgpu.core.jit import kernel
from hpbgpu.core.transfer import rows
from hpbgpu.neural.lanes import LANES, add_scaled, load, store

_ONE = np.float32(1)


def row_sums(table: Tensor, index: Tensor, *more: tuple[Tensor, Tensor]) -> Tensor:
    """`table[index].sum(-2)`, for a table of vectors; plus the same for `more` tables and indexes.

    One call for all costs less than adding up the results of several.
    """
    tables, indexes = zip((table, index), *more, strict=True)
    flat = [each.reshape(-1, each.shape[-1]) for each in indexes]
    if torch.is_grad_enabled() and all(
        each.is_cpu and each.dtype == torch.float32 and each.requires_grad for each in tables
    ):
        arrays = [np.ascontiguousarray(each.numpy(), np.int64) for each in flat]
        sums: Tensor = _RowSums.apply(arrays, *tables)
    else:
        sums = reduce(torch.add, map(_plain_sums, tables, flat))
    return sums.view(*index.shape[:-1], table.shape[1])


def _plain_sums(table: Tensor, index: Tensor) -> Tensor:
    if index.shape[1] == 1:
        return rows(table, index[:, 0])
    return nn.functional.embedding_bag(index, table, mode="sum")


class _RowSums(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, indexes: list[Array], *tables: Tensor) -> Tensor:
        context.tables, context.indexes = tables, indexes
        sums = torch.zeros((len(indexes[0]), tables[0].shape[1]), dtype=torch.float32)
        for table, index in zip(tables, indexes, strict=True):
            if (len(index), table.shape[1]) != sums.shape:
                raise ValueError("the sums differ in shape")
            if not _gather(table.detach().contiguous().numpy(), index, sums.numpy()):
                raise IndexError("a row is outside its table")
        return sums

    @staticmethod
    def backward(context: Any, given: Tensor) -> tuple[Tensor | None, ...]:
        """A weight that has a gradient already, as `Fitter` arranges, gets its rows added there."""
        slopes, gradients = given.contiguous().numpy(), []
        for table, index in zip(context.tables, context.indexes, strict=True):
            kept = table.grad if table.is_leaf else None
            gradient = table.new_zeros(table.shape) if kept is None else kept
            _scatter(slopes, index, gradient.numpy())
            gradients.append(gradient if kept is None else None)
        return None, *gradients


@kernel
def _gather(table: Array, index: Array, sums: Array) -> bool:
    """Add to `sums`. Returns whether all the rows are in the table."""
    whole = table.shape[1] // LANES * LANES
    for number in range(len(index)):
        chosen, rest = index[number], sums[number, whole:]
        for place in range(len(chosen)):
            if not 0 <= chosen[place] < len(table):
                return False
        for first in range(0, whole, LANES):
            total = load(sums[number], first)
            for place in range(len(chosen)):
                total = add_scaled(total, _ONE, load(table[chosen[place]], first))
            store(sums[number], first, total)
        for place in range(len(chosen) if len(rest) else 0):
            vector = table[chosen[place], whole:]
            for unit in range(len(rest)):
                rest[unit] += vector[unit]
    return True


@kernel
def _scatter(slopes: Array, index: Array, gradient: Array) -> None:
    whole = slopes.shape[1] // LANES * LANES
    for number in range(len(index)):
        slope = slopes[number]
        for place in range(index.shape[1]):
            total = gradient[index[number, place]]
            for first in range(0, whole, LANES):
                store(total, first, add_scaled(load(total, first), _ONE, load(slope, first)))
            rest, added = total[whole:], slope[whole:]
            for unit in range(len(rest)):
                rest[unit] += added[unit]
