"""`reordering=custom`: a user's own network, which always runs in PyTorch."""

from __future__ import annotations

from collections.abc import Callable

import torch

from hpbgpu.core.arrays import Array
from hpbgpu.core.transfer import Transfer
from hpbgpu.neural.weights import StoredNetwork
from hpbgpu.reordering.network import OrientationNetwork
from hpbgpu.reordering.orientation.feature import OrientationFeature
from hpbgpu.reordering.orientation.gaps import Gaps
from hpbgpu.reordering.orientation.tensors import span_log_probs
from hpbgpu.search.contract import Batch


class Custom(OrientationFeature):
    """`make` builds the untrained network, and `arrays` holds its weights."""

    def __init__(
        self,
        name: str,
        gaps: Gaps,
        make: Callable[[], OrientationNetwork],
        arrays: dict[str, Array],
    ) -> None:
        super().__init__(name, gaps)
        self._stored = StoredNetwork(make, arrays)

    def network(self, device: torch.device) -> OrientationNetwork:
        return self._stored.on(device)

    def source_log_probs(self, batch: Batch, transfer: Transfer | None) -> Array:
        assert transfer is not None  # a feature with no twin always gets one
        return span_log_probs(self, batch, transfer)
