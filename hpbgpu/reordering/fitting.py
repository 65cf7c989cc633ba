"""The training loop of the reordering networks: epochs, early stopping and checkpoints."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Any, Generic, Protocol, TypeVar

import numpy as np
import torch
from torch import Tensor, nn

from hpbgpu.core.arrays import Array
from hpbgpu.core.errors import HpbgpuError
from hpbgpu.core.progress import log, progress
from hpbgpu.text.vocabulary import RESERVED

Batch = TypeVar("Batch")
Curve = list[dict[str, float]]

_FEWEST_STEPS = 50  # an epoch; a tiny corpus gets smaller batches


class FitSettings(Protocol):
    epochs: int
    batch_size: int
    learning_rate: float
    epsilon: float
    weight_decay: float
    patience: int
    seed: int


class Fitter(Generic[Batch]):
    """Subclasses say what a minibatch and its loss are."""

    def __init__(self, network: nn.Module, settings: FitSettings, device: torch.device) -> None:
        self._module, self._settings, self.device = network.to(device), settings, device
        self._optimiser = torch.optim.AdamW(
            network.parameters(),
            lr=settings.learning_rate,
            eps=settings.epsilon,
            weight_decay=settings.weight_decay,
            fused=device.type != "meta",
        )
        self._scaler = torch.amp.GradScaler(enabled=device.type == "cuda")

    def epoch_groups(self, random: np.random.Generator) -> list[Array]:
        """The sentences of each minibatch."""
        raise NotImplementedError

    def training_batch(self, sentences: Array, random: np.random.Generator) -> Batch:
        raise NotImplementedError

    def loss(self, batch: Batch) -> Tensor:
        raise NotImplementedError

    def held_out_losses(self) -> dict[str, float]:
        """By name. The epoch with their least sum is kept."""
        raise NotImplementedError

    def fit(self, checkpoint: Path | None = None) -> Curve:
        """Leaves the best epoch's weights in the network. Returns the learning curve."""
        state: dict[str, Any] = {"curve": [], "best": None}
        if checkpoint and checkpoint.exists():
            state = torch.load(checkpoint, map_location="cpu", weights_only=True)
            self._module.load_state_dict(state["network"])
            self._optimiser.load_state_dict(state["optimiser"])
            self._scaler.load_state_dict(state["scaler"])
        curve: Curve = state["curve"]
        settings = self._settings
        while len(curve) < settings.epochs and _epochs_since_best(curve) < settings.patience:
            training_loss = self._epoch(len(curve))
            if not np.isfinite(training_loss):
                raise HpbgpuError("The classifier's loss is not finite. Lower its learning_rate.")
            losses = self.held_out_losses()
            curve.append({"training": training_loss, **losses})
            named = (f"{name.replace('_', ' ')} {loss:.4f}" for name, loss in losses.items())
            log.info("epoch %d: loss %s", len(curve), ", ".join(named))
            if _epochs_since_best(curve) == 0:
                weights = self._module.state_dict()
                state["best"] = {key: own.to("cpu", copy=True) for key, own in weights.items()}
            if checkpoint:
                self._save(state, checkpoint)
        self._module.load_state_dict(state["best"])
        return curve

    def _save(self, state: dict[str, Any], checkpoint: Path) -> None:
        state["network"] = self._module.state_dict()
        state["optimiser"] = self._optimiser.state_dict()
        state["scaler"] = self._scaler.state_dict()
        with open(checkpoint.with_suffix(".draft"), "wb") as stream:
            torch.save(state, stream)
            stream.flush()
            os.fsync(stream.fileno())
        os.replace(stream.name, checkpoint)

    def _epoch(self, epoch: int) -> float:
        random = np.random.default_rng([self._settings.seed, epoch])
        torch.manual_seed(int(random.integers(2**31)))
        self._module.train()
        groups = self.epoch_groups(random)
        groups = [groups[number] for number in random.permutation(len(groups))]
        total = torch.zeros((), device=self.device)
        for number, sentences in enumerate(progress(groups, f"epoch {epoch + 1}")):
            done = (epoch + number / len(groups)) / self._settings.epochs
            self._optimiser.param_groups[0]["lr"] = self._settings.learning_rate * (1 - done)
            total += self.step(self.training_batch(sentences, random))
        return float(total) / len(groups)

    def step(self, batch: Batch) -> Tensor:
        """One update. Returns the loss, still on the device."""
        loss = self.loss(batch)
        self._optimiser.zero_grad()
        self._scaler.scale(loss).backward()  # type: ignore[no-untyped-call]
        self._scaler.step(self._optimiser)
        self._scaler.update()
        return loss.detach()


def by_rough_length(sentences: Array, lengths: Array, random: np.random.Generator) -> Array:
    """Sentences of like length share a batch, so that an encoder reads little padding."""
    return sentences[np.argsort(lengths[sentences] * random.uniform(1, 1.3, len(sentences)))]


def split_groups(sentences: Array, sizes: Array, batch_size: int) -> list[Array]:
    """Cut `sentences` into runs whose `sizes` sum to about `batch_size`."""
    ends = np.cumsum(sizes[sentences])
    size = max(1, min(batch_size, ends[-1] // _FEWEST_STEPS))
    return np.split(sentences, np.flatnonzero(np.diff(ends // size)) + 1)


def hiding_chances(counts: Array, rarity: float) -> Array:
    """A word seen n times is hidden with probability rarity / (rarity + n): that teaches the
    model what an unknown word does, and keeps it from learning rare words by heart."""
    chances = rarity / (rarity + counts + 1e-9)
    chances[:RESERVED] = 0
    return chances.astype(np.float32)


def _epochs_since_best(curve: Curve) -> int:
    losses = [sum(loss for name, loss in epoch.items() if name != "training") for epoch in curve]
    return len(losses) - 1 - int(np.argmin(losses)) if losses else 0
