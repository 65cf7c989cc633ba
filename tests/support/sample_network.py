"""A user's own orientation network, for `reordering=custom`. It reads all that it is given."""

import torch
from torch import nn

from hpbgpu.reordering.network import OrientationNetwork


class Network(OrientationNetwork):
    def __init__(self, source_words, target_words):
        super().__init__(source_words, target_words)
        self.source, self.target = nn.Embedding(source_words, 4), nn.Embedding(target_words, 4)
        self.output = nn.Linear(8 * 4 + 1, 6)

    def forward(self, spans):
        words = torch.cat([self.source(spans.source), self.target(spans.target)], 1).flatten(1)
        return self.output(torch.cat([words, spans.length[:, None] / 4], 1)).view(-1, 2, 3)
