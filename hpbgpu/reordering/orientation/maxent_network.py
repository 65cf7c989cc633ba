"""The maximum-entropy classifier as a PyTorch module."""

from __future__ import annotations

import torch
from torch import Tensor, nn

from hpbgpu.core.transfer import rows
from hpbgpu.reordering.network import OrientationNetwork, Spans
from hpbgpu.reordering.orientation.instances import BEFORE, FIRST
from hpbgpu.reordering.orientation.maxent import LARGEST_LOGIT, SOURCE_TABLES, TARGET_TABLES
from hpbgpu.text.vocabulary import BLANK


class MaxentNetwork(OrientationNetwork):
    """Word id 0 is a blank. `maxent.py` says what stands in for one."""

    def __init__(self, source_words: int, target_words: int) -> None:
        super().__init__(source_words, target_words)
        self.source = nn.Parameter(torch.zeros(SOURCE_TABLES, source_words, 6))
        self.target = nn.Parameter(torch.zeros(TARGET_TABLES, target_words, 6))
        self.bias = nn.Parameter(torch.zeros(6))

    def forward(self, spans: Spans) -> Tensor:
        slot = torch.arange(4, device=spans.source.device)[:, None]
        source, target = spans.source.T, spans.target.T  # (slot, n)
        blank = target == BLANK
        stand_in = blank & (slot >= BEFORE)
        target = torch.where(stand_in, target[:BEFORE].repeat(2, 1), target)
        logits = table_sum(self.source, slot + 4 * blank[FIRST], source)
        logits = logits + table_sum(self.target, slot + 2 * stand_in, target)
        return (logits + self.bias).view(-1, 2, 3)

    def finish(self) -> None:
        self.source.data.clamp_(-LARGEST_LOGIT, LARGEST_LOGIT)
        self.target.data.clamp_(-LARGEST_LOGIT, LARGEST_LOGIT)
        self.source.data[FIRST::4] += self.bias.data  # every span has a first word
        self.bias.data.zero_()


def table_sum(tables: Tensor, table: Tensor, words: Tensor) -> Tensor:
    """Sum rows of `tables`, (tables, words, size). `table` and `words` are (slots, n)."""
    return rows(tables.flatten(0, 1), table * tables.shape[1] + words).sum(0)
