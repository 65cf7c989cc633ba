"""Training an orientation network in minibatches, and measuring it on held-out sentences."""

from __future__ import annotations

import copy
import os
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from hpbgpu.core.arrays import Array, ranges
from hpbgpu.core.errors import HpbgpuError
from hpbgpu.core.progress import log, progress
from hpbgpu.core.space import IN_MEMORY, Space, occurrences
from hpbgpu.core.team import Team
from hpbgpu.core.transfer import torch_threads
from hpbgpu.grammar.blocks import SOURCE_END, SOURCE_START
from hpbgpu.reordering.instances import (
    BEFORE,
    INSTANCE_BYTES,
    Instances,
    combined,
    slot_tokens,
    summarise,
)
from hpbgpu.reordering.network import OrientationNetwork, Spans, pad, span_context
from hpbgpu.reordering.orientation_tensors import log_softmax
from hpbgpu.reordering.settings import ClassifierSettings
from hpbgpu.text.vocabulary import BLANK, RESERVED, UNKNOWN

# The guide asks about spans with no target words at all, so training must show some.
NO_TARGET_SHARE = 0.1
_FEWEST_STEPS = 50  # an epoch; a tiny corpus gets smaller batches
_JUDGED_AT_ONCE = 2**20  # instances


class Minibatch(NamedTuple):
    """The instances of some sentences."""

    sentences: Array  # padded
    places: Array  # (n, 4): the source slots in `sentences`, flattened
    source: Array  # (n, 4)
    target: Array
    labels: Array  # (n, 2)

    def share(self, number: int, shares: int) -> Minibatch:
        """One of some even shares of the sentences. It may have none."""
        count, width = self.sentences.shape
        first, end = (count * bound // shares for bound in (number, number + 1))
        rows = slice(*np.searchsorted(self.places[:, 0] // width, [first, end]))
        own = (values[rows] for values in self[2:])
        return Minibatch(self.sentences[first:end], self.places[rows] - first * width, *own)


def predict(network: OrientationNetwork, batch: Minibatch, device: torch.device) -> Tensor:
    """ln P, (n, 2, 3)."""
    sentences, places, source, target = (torch.from_numpy(a).to(device).long() for a in batch[:4])
    with torch.autocast("cuda", enabled=device.type == "cuda"):
        context = span_context(network, sentences, places)
        logits = network(Spans(source, target, places[:, 1] - places[:, 0] + 1, context))
    if logits.shape != (len(source), 2, 3):
        raise HpbgpuError(
            f"{type(network).__name__} returned {tuple(logits.shape)}, not (n, 2, 3) logits."
        )
    return log_softmax(logits)


@dataclass
class Trainer:
    network: OrientationNetwork
    instances: Instances
    settings: ClassifierSettings
    device: torch.device
    blank_source: bool = False  # the decoder will hide source context at a rule's edge
    space: Space = IN_MEMORY
    team: Team | None = None  # each of its processes takes a share of every minibatch

    def __post_init__(self) -> None:
        self.device = self.team.device if self.team else self.device
        self._leads = self.team is None or self.team.rank == 0
        self.network.to(self.device)
        self._optimiser = torch.optim.AdamW(
            self.network.parameters(),
            lr=self.settings.learning_rate,
            eps=self.settings.epsilon,
            weight_decay=self.settings.weight_decay,
            fused=self.device.type != "meta",
        )
        self._scaler = torch.amp.GradScaler(enabled=self.device.type == "cuda")
        held_out = self.instances.held_out()
        self._held_out = np.flatnonzero(held_out)
        self._training = np.flatnonzero(~held_out) if not held_out.all() else self._held_out
        # A word seen n times is hidden with probability rarity / (rarity + n): that teaches the
        # model what an unknown word does, and keeps it from learning rare words by heart.
        self._hiding = []
        for text in (self.instances.source, self.instances.target):
            counts = occurrences(text.values, self.space)
            hiding = self.settings.rarity / (self.settings.rarity + counts + 1e-9)
            hiding[:RESERVED] = 0
            self._hiding.append(hiding.astype(np.float32))

    def fit(self, checkpoint: Path | None = None) -> list[dict[str, float]]:
        """Leaves the best epoch's weights in the network. Returns the learning curve."""
        if self.team and self._leads:
            given = copy.deepcopy(self.network).cpu(), self.instances, self.settings
            work = partial(_assist, *given, self.blank_source, self.space, checkpoint)
            self.team.call(work, self.space.folder)
            log.info("Training on %d processes.", self.team.size)
        state: dict[str, Any] = {"curve": [], "best": None}
        if checkpoint and checkpoint.exists():
            state = torch.load(checkpoint, map_location="cpu", weights_only=True)
            self.network.load_state_dict(state["network"])
            self._optimiser.load_state_dict(state["optimiser"])
            self._scaler.load_state_dict(state["scaler"])
        curve: list[dict[str, float]] = state["curve"]
        while (
            len(curve) < self.settings.epochs and _epochs_since_best(curve) < self.settings.patience
        ):
            training_loss = self._epoch(len(curve))
            if not np.isfinite(training_loss):
                raise HpbgpuError("The classifier's loss is not finite. Lower its learning_rate.")
            losses = self._held_out_losses()
            curve.append(
                {"training": training_loss, "held_out": losses[0], "held_out_blanked": losses[1]}
            )
            if self._leads:
                message = "epoch %d: held-out loss %.4f, %.4f with target context blanked"
                log.info(message, len(curve), *losses)
            if _epochs_since_best(curve) == 0:
                state["best"] = {
                    k: v.to("cpu", copy=True) for k, v in self.network.state_dict().items()
                }
            if checkpoint and self._leads:
                self._save(state, checkpoint)
        self.network.load_state_dict(state["best"])
        self.network.finish()
        return curve

    def _held_out_losses(self) -> list[float]:
        """The first process's, so that a team stops as one."""
        own = [self.evaluate(blanked)["loss"] if self._leads else 0 for blanked in (False, True)]
        losses = torch.tensor(own, dtype=torch.float64)
        if self.team:
            self.team.add_up([losses])
        return losses.tolist()

    def _save(self, state: dict[str, Any], checkpoint: Path) -> None:
        state["network"], state["optimiser"] = (
            self.network.state_dict(),
            self._optimiser.state_dict(),
        )
        state["scaler"] = self._scaler.state_dict()
        with open(checkpoint.with_suffix(".draft"), "wb") as stream:
            torch.save(state, stream)
            stream.flush()
            os.fsync(stream.fileno())
        os.replace(stream.name, checkpoint)

    def _epoch(self, epoch: int) -> float:
        random = np.random.default_rng([self.settings.seed, epoch])
        torch.manual_seed(int(random.integers(2**31)) + (self.team.rank if self.team else 0))
        self.network.train()
        # Sentences of like length share a batch, so that an encoder reads little padding.
        lengths = self.instances.source.lengths[self._training]
        groups = self._groups(
            self._training[np.argsort(lengths * random.uniform(1, 1.3, len(lengths)))]
        )
        groups = [groups[number] for number in random.permutation(len(groups))]
        total = torch.zeros((), device=self.device)
        batches: Iterable[Minibatch] = self._batches(groups)
        if self._leads:
            batches = progress(batches, f"epoch {epoch + 1}", len(groups))
        for number, batch in enumerate(batches):
            done = (epoch + number / len(groups)) / self.settings.epochs
            self._optimiser.param_groups[0]["lr"] = self.settings.learning_rate * (1 - done)
            total += self.step(self.disguise(batch, random))
        return float(total) / len(groups)

    def step(self, batch: Minibatch) -> Tensor:
        """One update. Returns the loss, still on the device."""
        count = max(batch.labels.size, 1)
        batch = batch.share(self.team.rank, self.team.size) if self.team else batch
        self._optimiser.zero_grad()
        loss = torch.zeros((), device=self.device)
        if len(batch.sentences):
            labels = torch.from_numpy(batch.labels).to(self.device).long()
            log_probs = predict(self.network, batch, self.device)
            loss = -log_probs.gather(2, labels[:, :, None]).sum() / count
            self._scaler.scale(loss).backward()
        loss = loss.detach()
        if self.team:
            self._pool_gradients(self.team, loss)
        self._scaler.step(self._optimiser)
        self._scaler.update()
        return loss

    def _pool_gradients(self, team: Team, loss: Tensor) -> None:
        self._scaler.scale(loss)  # it must have begun, even where the share was empty
        weights = [own for own in self.network.parameters() if own.requires_grad]
        gradients = [torch.zeros_like(own) if own.grad is None else own.grad for own in weights]
        users = loss.new_tensor([own.grad is not None for own in weights])
        team.add_up([loss, users, *gradients])
        for own, gradient, used in zip(weights, gradients, users.tolist(), strict=True):
            own.grad = gradient if used else None

    def _batches(self, groups: list[Array], only_tight: bool = False) -> Iterator[Minibatch]:
        """The groups in order. They are read from the disk in shards of as many as fit."""
        counts = self.instances.blocks.lengths
        for some in self.space.groups([counts[own].sum() for own in groups], INSTANCE_BYTES):
            chosen = groups[some.start : some.stop]
            sentences = np.sort(np.concatenate(chosen))
            shard = self.instances.take(sentences, self.space)
            for own in chosen:
                yield _minibatch(shard, np.searchsorted(sentences, own), only_tight)

    def _groups(self, sentences: Array) -> list[Array]:
        sizes = np.cumsum(self.instances.blocks.lengths[sentences])
        size = max(1, min(self.settings.batch_size, sizes[-1] // _FEWEST_STEPS))
        return np.split(sentences, np.flatnonzero(np.diff(sizes // size)) + 1)

    def minibatch(self, sentences: Array, only_tight: bool = False) -> Minibatch:
        return _minibatch(self.instances, sentences, only_tight)

    def disguise(self, batch: Minibatch, random: np.random.Generator) -> Minibatch:
        """Hide words as decoding will."""

        def chance(*shape: int) -> Array:
            return random.random(shape, np.float32)

        sentences, target, count = batch.sentences, batch.target, len(batch.labels)
        sentences[chance(*sentences.shape) < self._hiding[0][sentences]] = UNKNOWN
        source = sentences.reshape(-1)[batch.places]
        target[chance(count, 4) < self._hiding[1][target]] = UNKNOWN
        for words in (target, source) if self.blank_source else (target,):
            words[:, BEFORE:] *= chance(count, 2) >= self.settings.blank  # BLANK is 0
        target[chance(count) < NO_TARGET_SHARE * (self.settings.blank > 0)] = BLANK
        return batch._replace(source=source)

    def evaluate(self, blank_target_context: bool) -> dict[str, Any]:
        """Loss and confusion matrix on the tight bispans of the held-out sentences."""
        self.network.eval()
        groups = self._groups(self._held_out)
        log_probs, labels, held, summaries = [], [], 0, []
        for number, batch in enumerate(self._batches(groups, only_tight=True), 1):
            if blank_target_context:
                batch.target[:, BEFORE:] = BLANK
            with torch.no_grad():
                log_probs.append(predict(self.network, batch, self.device).cpu().numpy())
            labels.append(batch.labels)
            held += len(batch.labels)
            if held >= _JUDGED_AT_ONCE or number == len(groups):
                summaries.append(summarise(np.concatenate(log_probs), np.concatenate(labels)))
                log_probs, labels, held = [], [], 0
        return combined(summaries)


def _assist(
    network: OrientationNetwork,
    instances: Instances,
    settings: ClassifierSettings,
    blank_source: bool,
    space: Space,
    checkpoint: Path | None,
    team: Team,
) -> None:
    """What the other processes of a team run."""
    with torch_threads(1):
        Trainer(network, instances, settings, team.device, blank_source, space, team).fit(
            checkpoint
        )


def _minibatch(instances: Instances, sentences: Array, only_tight: bool) -> Minibatch:
    counts = instances.blocks.offsets[sentences + 1] - instances.blocks.offsets[sentences]
    rows = ranges(instances.blocks.offsets[sentences], counts)
    text = instances.source.take(sentences)
    shift = np.repeat(text.offsets[:-1] - instances.source.offsets[sentences], counts)
    if only_tight:
        rows, shift = rows[instances.tight[rows]], shift[instances.tight[rows]]
    blocks = instances.blocks.values.take(rows, axis=0)
    padded, places = pad(text)
    tokens = slot_tokens(blocks[:, SOURCE_START] + shift, blocks[:, SOURCE_END] + shift)
    return Minibatch(
        padded, places[tokens], *instances.words(rows), instances.labels.take(rows, axis=0)
    )


def _epochs_since_best(curve: list[dict[str, float]]) -> int:
    losses = [epoch["held_out"] + epoch["held_out_blanked"] for epoch in curve]
    return len(losses) - 1 - int(np.argmin(losses)) if losses else 0
