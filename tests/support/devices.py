"""Counting traffic on the `meta` device, which has shapes and no values.

It fails on whatever would make the host wait for a GPU. `gpu.py` has a stand-in with values.
"""

from __future__ import annotations

from collections import Counter

import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from hpbgpu.core.transfer import Transfer
from hpbgpu.search.stream import BatchRunner
from tests.support import generated


class StandIn(Transfer):
    """Counts its traffic. From `meta`, it downloads zeros."""

    def __init__(self, device="cpu"):
        super().__init__(device)
        self.downloads, self.tables = 0, Counter()

    def download(self, tensor):
        self.downloads += 1
        return super().download(
            torch.zeros_like(tensor, device="cpu") if tensor.is_meta else tensor
        )

    def resident(self, owner, make):
        return super().resident(owner, lambda device: self.tables.update([owner]) or make(device))


class Operations(TorchDispatchMode):
    """Refuses mixed devices."""

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        inputs = [x for x in tree_leaves([args, kwargs]) if torch.is_tensor(x) and x.dim()]
        assert len({tensor.device for tensor in inputs}) <= 1, f"{operation} mixes devices"
        return operation(*args, **(kwargs or {}))


def run_batches(world, decoder, sentences):
    lists = {}

    def finish(numbers, found):
        return dict(zip(numbers, generated.lists_of(world, found), strict=True))

    for some in BatchRunner(decoder).run(sentences, 3, finish):
        lists |= some
    return [lists[number] for number in range(len(sentences))]
