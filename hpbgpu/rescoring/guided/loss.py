"""Cross entropy with label smoothing, in the memory of its logits.

The logits are a minibatch's largest tensor. PyTorch's own loss makes five more of that size, which
takes a CPU a sixth of a training step.
"""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from hpbgpu.text.vocabulary import BLANK


class _CrossEntropy(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, logits: Tensor, wanted: Tensor, smoothing: float) -> Tensor:
        chances, counted = logits.detach().float(), wanted != BLANK
        aimed = torch.lerp(chances.gather(1, wanted[:, None])[:, 0], chances.mean(1), smoothing)
        highest = chances.amax(1)
        torch.softmax(chances, 1, out=chances)
        log_sums = highest - chances.amax(1).log()
        context.kept = chances, wanted, counted, smoothing
        return ((log_sums - aimed) * counted).sum()

    @staticmethod
    def backward(context: Any, scale: Tensor) -> tuple[Tensor, None, None]:
        chances, wanted, counted, smoothing = context.kept
        del context.kept
        chances.sub_(smoothing / chances.shape[1])
        chances.scatter_add_(1, wanted[:, None], chances.new_full((len(wanted), 1), smoothing - 1))
        return chances.mul_((scale * counted)[:, None]), None, None


def cross_entropy(logits: Tensor, wanted: Tensor, smoothing: float) -> Tensor:
    """Summed over the rows that want no `BLANK`, in natural logs. It overwrites the logits."""
    loss: Tensor = _CrossEntropy.apply(logits, wanted, smoothing)
    return loss
