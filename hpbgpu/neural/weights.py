"""Between arrays and PyTorch: padding a batch of sentences, and storing a network's weights."""

from __future__ import annotations

from collections.abc import Callable
from typing import Generic, TypeVar

import numpy as np
import torch
from torch import nn

from hpbgpu.core.arrays import Array, Ragged
from hpbgpu.core.errors import DamageError

Network = TypeVar("Network", bound=nn.Module)


def pad(sentences: Ragged) -> tuple[Array, Array]:
    """The sentences as a matrix, and each token's place in that matrix, flattened."""
    width, sentence = int(sentences.lengths.max()), sentences.owners()
    places = sentence * width + np.arange(len(sentence)) - sentences.offsets[sentence]
    padded = np.zeros(sentences.rows * width, np.int64)
    padded[places] = sentences.values
    return padded.reshape(-1, width), places


def arrays_of(network: nn.Module) -> dict[str, Array]:
    return {name: tensor.cpu().numpy() for name, tensor in network.state_dict().items()}


def load_arrays(network: Network, arrays: dict[str, Array]) -> Network:
    try:
        network.load_state_dict({name: torch.from_numpy(array) for name, array in arrays.items()})
    except RuntimeError as error:
        problem = " ".join(str(error).split())
        raise DamageError(
            f"its weights don't fit the class {type(network).__name__} ({problem})"
        ) from error
    return network.eval().requires_grad_(False)


def built(make: Callable[[], Network], arrays: dict[str, Array]) -> Network:
    """The network that `make` gives, with these weights."""
    with torch.random.fork_rng(devices=[]):  # leave the caller's random numbers alone
        return load_arrays(make(), arrays)


class StoredNetwork(Generic[Network]):
    """A saved network. It is built once for the CPU, now, so that weights that don't fit fail on
    loading; and once more for each other device that asks."""

    def __init__(self, make: Callable[[], Network], arrays: dict[str, Array]) -> None:
        self._make, self._arrays = make, arrays
        self._on_cpu = built(make, arrays)

    def on(self, device: torch.device) -> Network:
        return self._on_cpu if device.type == "cpu" else built(self._make, self._arrays).to(device)
