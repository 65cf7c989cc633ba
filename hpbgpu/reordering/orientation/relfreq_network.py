"""The table of relative frequencies as a PyTorch module, for the tensor scorer."""

from __future__ import annotations

import torch
from torch import Tensor, nn

from hpbgpu.core.transfer import look_up, mix, rows
from hpbgpu.reordering.network import OrientationNetwork, Spans
from hpbgpu.reordering.orientation.instances import FIRST, LAST
from hpbgpu.reordering.orientation.relfreq import Frequencies


class FrequencyNetwork(OrientationNetwork):
    def __init__(self, table: Frequencies) -> None:
        super().__init__(0, 0)
        self.pilots, self.slots, self.log_probs = (nn.Buffer(torch.from_numpy(a)) for a in table)

    def forward(self, spans: Spans) -> Tensor:
        keys = torch.ones_like(spans.length)
        for words in (spans.source, spans.target):
            keys = mix(keys, (words[:, FIRST] << 32) + words[:, LAST])
        return rows(self.log_probs, look_up(self.pilots, self.slots, keys)).view(-1, 2, 3)
