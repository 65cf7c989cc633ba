"""Sums of a table's rows. A CPU trains them in kernels, as PyTorch's gradients are slow."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from hpbgpu.core.arrays import Array
from hpbgpu.core.jit import kernel
from hpbgpu.core.transfer import rows


def row_sums(table: Tensor, index: Tensor) -> Tensor:
    """`table[index].sum(-2)`, for a table of vectors."""
    flat = index.reshape(-1, index.shape[-1])
    if (
        table.is_cpu
        and table.dtype == torch.float32
        and table.requires_grad
        and torch.is_grad_enabled()
    ):
        sums: Tensor = _RowSums.apply(table, flat)
    elif index.shape[-1] == 1:
        sums = rows(table, flat[:, 0])
    else:
        sums = nn.functional.embedding_bag(flat, table, mode="sum")
    return sums.view(*index.shape[:-1], table.shape[1])


class _RowSums(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, table: Tensor, index: Tensor) -> Tensor:
        context.table, context.index = table, np.ascontiguousarray(index.numpy(), np.int64)
        if index.numel() and not 0 <= context.index.min() <= context.index.max() < len(table):
            raise IndexError("a row is outside its table")
        sums = table.new_empty((len(index), table.shape[1]))
        _gather(table.detach().contiguous().numpy(), context.index, sums.numpy())
        return sums

    @staticmethod
    def backward(context: Any, slopes: Tensor) -> tuple[Tensor | None, None]:
        """A weight that has a gradient already, as `Fitter` arranges, gets its rows added there."""
        table = context.table
        kept = table.grad if table.is_leaf else None
        gradient = table.new_zeros(table.shape) if kept is None else kept
        _scatter(slopes.contiguous().numpy(), context.index, gradient.numpy())
        return gradient if kept is None else None, None


@kernel
def _gather(table: Array, index: Array, sums: Array) -> None:
    for number in range(len(index)):
        total = sums[number]
        total[:] = 0
        for row in index[number]:
            vector = table[row]
            for unit in range(len(total)):
                total[unit] += vector[unit]


@kernel
def _scatter(slopes: Array, index: Array, gradient: Array) -> None:
    for number in range(len(index)):
        slope = slopes[number]
        for row in index[number]:
            total = gradient[row]
            for unit in range(len(total)):
                total[unit] += slope[unit]
