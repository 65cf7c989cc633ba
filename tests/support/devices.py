"""Stand-ins for a GPU, which count its traffic and its operations."""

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
        self.downloads, self.uploaded, self.tables = 0, 0, Counter()

    def upload(self, array):
        self.uploaded += array.nbytes
        return super().upload(array)

    def download(self, tensor):
        self.downloads += 1
        return super().download(
            torch.zeros_like(tensor, device="cpu") if tensor.is_meta else tensor
        )

    def resident(self, owner, make):
        return super().resident(owner, lambda device: self.tables.update([owner]) or make(device))


class Operations(TorchDispatchMode):
    """Counts tensor operations and the bytes that leave the host, and refuses mixed devices."""

    def __init__(self):
        super().__init__()
        self.count = self.moved = 0

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        result = operation(*args, **(kwargs or {}))
        inputs = [x for x in tree_leaves([args, kwargs]) if torch.is_tensor(x) and x.dim()]
        assert len({tensor.device for tensor in inputs}) <= 1, f"{operation} mixes devices"
        if operation is torch.ops.aten._to_copy.default and result.device != args[0].device:
            self.moved += args[0].nbytes
        self.count += 1
        return result


def on_stand_in(world, transfer, **search):
    """A decoder that believes it has a GPU."""
    return world.decoder("torch", "cuda", transfer, **search)


def run_batches(world, decoder, sentences):
    lists = {}

    def finish(numbers, found):
        return dict(zip(numbers, generated.lists_of(world, found), strict=True))

    for some in BatchRunner(decoder).run(sentences, 3, finish):
        lists |= some
    return [lists[number] for number in range(len(sentences))]
