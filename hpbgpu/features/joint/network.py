"""The joint model as it is trained."""

from __future__ import annotations

import torch
from torch import Tensor, nn

from hpbgpu.core.arrays import Array
from hpbgpu.core.hashing import group
from hpbgpu.core.transfer import rows
from hpbgpu.features.joint.layers import Layers
from hpbgpu.neural.row_sums import row_sums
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

    def _drop(self, vectors: Tensor) -> Tensor:
        return (drop(vectors, self.dropout) if self.training else vectors).flatten(1)

    def forward(self, windows: Tensor, history: Tensor) -> Tensor:
        """The hidden layer, for (n, window) source words and the (n, 2) last target words."""
        hidden: Tensor = self.history(self._drop(self.target(history))) + self._source_part(windows)
        return hidden.relu_()

    def _source_part(self, windows: Tensor) -> Tensor:
        if not windows.is_cpu or (self.training and self.dropout):
            part: Tensor = self.window(self._drop(self.source(windows)))
            return part
        # A minibatch repeats its words, so each is multiplied once for each place in the window.
        asked = self.source.row.numpy()[windows.numpy().ravel()]
        number, first = group(asked)
        seen, index = torch.from_numpy(asked[first]), torch.from_numpy(number).view(windows.shape)
        width, hidden = windows.shape[1], self.window.out_features
        by_place = self.window.weight.view(hidden, width, -1).permute(2, 1, 0).flatten(1)
        shares = (self.source.of_rows(seen) @ by_place).view(-1, hidden)
        return row_sums(shares, index * width + torch.arange(width)) + self.window.bias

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
