"""Muon (Jordan et al. 2024): momentum whose steps are made orthogonal.

Every direction of a matrix then learns at the same pace. A small Transformer needs far fewer
epochs with it than with Adam. PyTorch's own works in bfloat16, which most CPUs do slowly.
"""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor, nn

_MOMENTUM, _ITERATIONS = 0.95, 4
_QUINTIC = 3.4445, -4.7750, 2.0315  # it drives singular values to about 1 in the fewest iterations


class Muon(nn.Module):
    """For stacks of square blocks of one size, which all go through the same few products.

    It is a module so that checkpoints hold its momentum.
    """

    def __init__(self, matrices: Sequence[Tensor]) -> None:
        super().__init__()
        self.momentum = nn.Buffer(torch.zeros(sum(map(len, matrices)), matrices[0].shape[1]))

    @torch.no_grad()
    def step(self, matrices: Sequence[Tensor], scale: Tensor, rate: float, decay: float) -> Tensor:
        """Takes the gradients away, which are `scale` times too large. Returns 0, or NaN if one
        overflowed; all then count as 0."""
        gradient = torch.cat([own.grad for own in matrices if own.grad is not None]) / scale
        overflow = 0 * gradient.sum()
        self.momentum.lerp_(gradient.add_(overflow).nan_to_num_(0), 1 - _MOMENTUM)
        size = gradient.shape[1]
        steps = orthogonal(gradient.lerp_(self.momentum, _MOMENTUM).view(-1, size, size))
        torch._foreach_mul_(list(matrices), 1 - rate * decay)
        torch._foreach_add_(
            list(matrices), steps.view(-1, size).split(list(map(len, matrices))), alpha=-rate
        )
        for own in matrices:
            own.grad = None
        return overflow


def orthogonal(blocks: Tensor) -> Tensor:
    """Each block with its singular values near 1, by Newton-Schulz iterations."""
    first, third, fifth = _QUINTIC
    blocks = blocks / (torch.linalg.matrix_norm(blocks, keepdim=True) + 1e-12)
    for _ in range(_ITERATIONS):
        square = blocks @ blocks.transpose(1, 2)
        factor = torch.baddbmm(square, square, square, beta=third, alpha=fifth)
        blocks = torch.baddbmm(blocks, factor, blocks, beta=first)
    return blocks
