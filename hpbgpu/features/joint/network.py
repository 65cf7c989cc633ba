"""The joint model as it is trained."""

from __future__ import annotations

import torch
from torch import Tensor, nn

from hpbgpu.core.arrays import Array
from hpbgpu.core.transfer import rows
from hpbgpu.features.joint.layers import Layers
from hpbgpu.neural.words import Words, drop
from hpbgpu.settings.features import JointSettings


class JointNetwork(nn.Module):
    def __init__(
        self,
        source: tuple[Array, Array],
        target: tuple[Array, Array],
        shares: Array,
        settings: JointSettings,
    ) -> None:
        """`source` and `target` come from `word_rows`. `shares` is each target row's of the text:
        starting from those, the network is normalised from its first step."""
        super().__init__()
        size, hidden, self.dropout = settings.embedding, settings.hidden, settings.dropout
        self.source, self.target = Words(*source, size), Words(*target, size)
        self.window = nn.Linear((2 * settings.window + 1) * size, hidden)
        self.history = nn.Linear(2 * size, hidden, bias=False)
        self.output = Words(*target, hidden)
        self.output_bias = nn.Parameter(torch.tensor(shares).log().float())
        with torch.no_grad():
            self.output.shared.mul_(0.1)

    def forward(self, windows: Tensor, history: Tensor) -> Tensor:
        """The hidden layer, for (n, window) source words and the (n, 2) last target words."""
        hidden = self._share(self.source, self.window.weight, windows)
        hidden += self._share(self.target, self.history.weight, history)
        return hidden.add_(self.window.bias).relu_()

    def _share(self, words: Words, weight: Tensor, given: Tensor) -> Tensor:
        """What the (n, places) words add to the first layer, whose `weight` reads them in turn."""
        dropout = self.dropout * self.training
        if not given.is_cpu:
            return nn.functional.linear(drop(words(given), dropout).flatten(1), weight)
        by_place = weight.view(len(weight), given.shape[1], -1).transpose(0, 1).flatten(0, 1)
        return words.summed_products(given, by_place, dropout)

    def outputs(self, wanted: Tensor) -> tuple[Tensor, Tensor]:
        """The weights and the bias of these rows' logits."""
        return self.output.of_rows(wanted), rows(self.output_bias, wanted)

    @torch.no_grad()
    def layers(self) -> Layers:
        by_role = self.history.weight.unflatten(1, (2, -1))
        tensors = (
            *(self.source.row, self.target.row, self.source.table()),
            *(self.window.weight, self.window.bias),
            torch.einsum("re,hpe->rph", self.target.table(), by_role),
            *(self.output.table(), self.output_bias),
        )
        return Layers(*(tensor.detach().cpu().contiguous().numpy() for tensor in tensors))
