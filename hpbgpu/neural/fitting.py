"""The training loop of every network: epochs, early stopping and checkpoints.

Under torchrun, each process takes a share of every minibatch, and their gradients are added.
"""

from __future__ import annotations

import os
import threading
import time
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import Any, Generic, Protocol, TypeVar

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.attention import SDPBackend, sdpa_kernel

from hpbgpu.core.arrays import Array
from hpbgpu.core.errors import HpbgpuError
from hpbgpu.core.parallel.torchrun import ProcessGroup
from hpbgpu.core.parts import Part
from hpbgpu.core.progress import log, progress
from hpbgpu.core.transfer import cudnn_settings, is_out_of_memory, torch_threads, upload
from hpbgpu.neural.weights import arrays_of
from hpbgpu.neural.words import Words
from hpbgpu.text.vocabulary import RESERVED

Batch = TypeVar("Batch")
Curve = list[dict[str, float]]

_FEWEST_STEPS = 50  # an epoch; a tiny corpus gets smaller batches
_WARM_STEPS, _TIMED_STEPS = 3, 12
_SEEDED = threading.RLock()  # PyTorch's seed belongs to the process, so threads take turns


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
        self._halvings = 0  # of each minibatch, after memory ran out

    def move_to(self, device: torch.device) -> None:
        self.device = device
        self._module.to(device)
        self._optimiser.load_state_dict(self._optimiser.state_dict())  # it follows the weights
        self._scaler = torch.amp.GradScaler(enabled=device.type == "cuda")

    def upload(self, array: Array) -> Tensor:
        """The host does not wait for it, and so draws minibatches ahead of the device."""
        return upload(array, self.device)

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

    def part(self) -> Part:
        """What a model stores of the fitted network."""
        return Part(arrays_of(self._module))

    def rate(self, epoch: int, step: int, steps: int) -> float:
        """The share of the learning rate at one of an epoch's steps."""
        return 1 - (epoch + step / steps) / self._settings.epochs

    def training_batches(self, groups: list[Array], random: np.random.Generator) -> Iterator[Batch]:
        return (self.training_batch(sentences, random) for sentences in groups)

    def shares(
        self, groups: list[Array], random: np.random.Generator, processes: ProcessGroup
    ) -> Iterator[tuple[Batch | None, float]]:
        """This process's part of each minibatch, if it has one, and that part's weight."""
        random = random.spawn(processes.size)[processes.rank]
        for sentences in groups:
            own = np.array_split(sentences, processes.size)[processes.rank]
            yield self.training_batch(own, random) if len(own) else None, len(own) / len(sentences)

    def fit(self, checkpoint: Path | None = None, processes: ProcessGroup | None = None) -> Curve:
        """Leaves the best epoch's weights in the network. Returns the learning curve."""
        if processes is None:
            return self._fit(checkpoint, None)
        log.info("Training on %d processes.", processes.size)
        self._module.cpu()  # or the others would load it onto our device
        processes.call(partial(self._fit_together, checkpoint))
        return self._fit_together(checkpoint, processes)

    def _fit_together(self, checkpoint: Path | None, processes: ProcessGroup) -> Curve:
        with torch_threads(1), _training_on(processes.device):
            self.move_to(processes.device)
            return self._fit(checkpoint, processes)

    def _fit(self, checkpoint: Path | None, processes: ProcessGroup | None) -> Curve:
        state: dict[str, Any] = {"curve": [], "best": None}
        if checkpoint and checkpoint.exists():
            state = torch.load(checkpoint, map_location="cpu", weights_only=True)
            self._module.load_state_dict(state["network"])
            self._optimiser.load_state_dict(state["optimiser"])
            if state["scaler"]:  # only CUDA scales its gradients
                self._scaler.load_state_dict(state["scaler"])
        curve: Curve = state["curve"]
        settings = self._settings
        while len(curve) < settings.epochs and _epochs_since_best(curve) < settings.patience:
            training_loss = self._epoch(len(curve), processes)
            if not np.isfinite(training_loss):
                raise HpbgpuError("The network's loss is not finite. Lower its learning_rate.")
            losses = (
                processes.from_first(self.held_out_losses) if processes else self.held_out_losses()
            )
            curve.append({"training": training_loss, **losses})
            if _epochs_since_best(curve) == 0:
                weights = self._module.state_dict()
                state["best"] = {key: own.to("cpu", copy=True) for key, own in weights.items()}
            if processes and processes.rank:
                continue
            named = (f"{name.replace('_', ' ')} {loss:.4f}" for name, loss in losses.items())
            log.info("epoch %d: loss %s", len(curve), ", ".join(named))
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

    def _epoch(self, epoch: int, processes: ProcessGroup | None) -> float:
        random, rank = (
            np.random.default_rng([self._settings.seed, epoch]),
            processes.rank if processes else 0,
        )
        torch.manual_seed(int(random.integers(2**31)) + rank)
        self._module.train()
        groups = self.epoch_groups(random)
        groups = [groups[number] for number in random.permutation(len(groups))]
        total = torch.zeros((), device=self.device)
        losses: Iterable[tuple[int, Tensor]] = (
            enumerate(
                self._gradients_together(processes, *share)
                for share in self.shares(groups, random, processes)
            )
            if processes
            else self._gradients_within_memory(groups, random)
        )
        if not rank:
            losses = progress(losses, f"epoch {epoch + 1}", len(groups))
        steps = 0
        for number, loss in losses:
            rate = self._settings.learning_rate * self.rate(epoch, number, len(groups))
            self._optimiser.param_groups[0]["lr"] = rate
            self._update()
            total, steps = total + loss, steps + 1
        return float(total) / steps

    def _gradients_within_memory(
        self, groups: list[Array], random: np.random.Generator
    ) -> Iterator[tuple[int, Tensor]]:
        """Leaves each minibatch's gradients in the network, and yields its group's number and its
        loss. When memory runs out, that minibatch and all later ones are halved."""
        left = list(enumerate(groups))
        for _ in range(self._halvings):
            left = _halved(left)
        while left:
            done = 0
            try:
                for batch in self.training_batches([group for _, group in left], random):
                    yield left[done][0], self._gradients(batch)
                    done += 1
                return
            except RuntimeError as error:
                if not is_out_of_memory(error) or len(left[done][1]) == 1:
                    raise
            # Outside the handler, so that the failed minibatch's memory is free again.
            left, self._halvings = _halved(left[done:]), self._halvings + 1
            log.warning(
                "%s is out of memory; going on with minibatches of 1/%d the size.",
                *(self.device, 2**self._halvings),
            )

    def step(self, batch: Batch) -> Tensor:
        """One update. Returns the loss, still on the device."""
        loss = self._gradients(batch)
        self._update()
        return loss

    def step_seconds(self) -> float:
        """The mean time of some steps, with the drawing of their minibatches. They do train."""
        random = np.random.default_rng(0)
        groups = self.epoch_groups(random)
        self._module.train()
        for count in (_WARM_STEPS, _TIMED_STEPS):
            chosen = [groups[number] for number in random.choice(len(groups), count)]
            clock = time.perf_counter()
            losses = [self.step(batch) for batch in self.training_batches(chosen, random)]
            float(losses[-1])  # waits for the device
        return (time.perf_counter() - clock) / _TIMED_STEPS

    def _gradients(self, batch: Batch) -> Tensor:
        self._clear_gradients()
        loss = self.loss(batch)
        self._scaler.scale(loss).backward()
        return loss.detach()

    def _clear_gradients(self) -> None:
        """A CPU keeps the word tables' large gradients, as zeros, and need not allocate them."""
        tables = [own.own for own in self._module.modules() if isinstance(own, Words)]
        kept = [(table, table.grad) for table in tables if table.grad is not None and table.is_cpu]
        self._optimiser.zero_grad()
        for table, gradient in kept:
            table.grad = gradient.zero_()

    def _update(self) -> None:
        """The fused optimiser skips a step that overflowed by itself, so the host need not ask."""
        self._scaler.step(self._optimiser)
        self._scaler.update()

    def _gradients_together(
        self, processes: ProcessGroup, batch: Batch | None, weight: float
    ) -> Tensor:
        self._optimiser.zero_grad()
        loss = torch.zeros((), device=self.device) if batch is None else weight * self.loss(batch)
        scaled = self._scaler.scale(loss)
        if batch is not None:
            scaled.backward()
        weights, loss = list(self._module.parameters()), loss.detach()
        gradients = [torch.zeros_like(own) if own.grad is None else own.grad for own in weights]
        users = torch.tensor([float(own.grad is not None) for own in weights])
        processes.add_up([users])  # on the host, which then need not wait for the device
        processes.add_up([loss, *gradients])
        for own, gradient, used in zip(weights, gradients, users.tolist(), strict=True):
            own.grad = gradient if used else None  # an unused weight does not decay
        return loss


@contextmanager
def repeatable(seed: int, device: str = "cpu") -> Iterator[None]:
    """Surrounds the making and fitting of a network, and leaves torch as it was found.

    It allows one thread, so that sums are taken in the same order on every machine.
    """
    place = torch.device(device)
    gpus, kind = ([], "cuda") if place.type == "cpu" else ([place], place.type)
    forked = torch.random.fork_rng(gpus, device_type=kind)
    with _SEEDED, torch_threads(1), _training_on(place), forked:
        torch.manual_seed(seed)
        yield


@contextmanager
def _training_on(device: torch.device) -> Iterator[None]:
    """Asks CUDA for sums in a fixed order, and explains a GPU's running out of memory."""
    with ExitStack() as stack:
        if device.type == "cuda":
            stack.callback(torch.set_deterministic_debug_mode, torch.get_deterministic_debug_mode())
            # It only warns, since a user's network may need an operation with no such kernel.
            torch.set_deterministic_debug_mode(max(torch.get_deterministic_debug_mode(), 1))
            stack.enter_context(cudnn_settings(device))
            # In that mode fused attention still adds in any order, and each new tensor is filled.
            stack.enter_context(sdpa_kernel(SDPBackend.MATH))
            flags, name = torch.utils.deterministic, "fill_uninitialized_memory"
            stack.callback(setattr, flags, name, getattr(flags, name))
            setattr(flags, name, False)
        try:
            yield
        except RuntimeError as error:
            if device.type == "cpu" or not is_out_of_memory(error):
                raise
            raise HpbgpuError(
                f"{device} is out of memory for this network. Lower its batch_size or its size, "
                "or use device=cpu. Finished epochs are kept."
            ) from error


def _halved(groups: list[tuple[int, Array]]) -> list[tuple[int, Array]]:
    return [
        (number, half) for number, group in groups for half in np.array_split(group, 2) if len(half)
    ]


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
