"""Training an orientation network in minibatches, and measuring it on held-out sentences."""

from __future__ import annotations

import os
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from hpbgpu.core.arrays import Array, ranges
from hpbgpu.core.errors import HpbgpuError
from hpbgpu.core.progress import log, progress
from hpbgpu.grammar.blocks import SOURCE_END, SOURCE_START
from hpbgpu.reordering.instances import BEFORE, Instances, slot_tokens, summarise
from hpbgpu.reordering.network import OrientationNetwork, Spans, pad, span_context
from hpbgpu.reordering.orientation_tensors import log_softmax
from hpbgpu.reordering.settings import ClassifierSettings
from hpbgpu.text.vocabulary import BLANK, RESERVED, UNKNOWN

# The guide asks about spans with no target words at all, so training must show some.
NO_TARGET_SHARE = 0.1
_FEWEST_STEPS = 50  # an epoch; a tiny corpus gets smaller batches


class Minibatch(NamedTuple):
    """The instances of some sentences."""

    sentences: Array  # padded
    places: Array  # (n, 4): the source slots in `sentences`, flattened
    source: Array  # (n, 4)
    target: Array
    labels: Array  # (n, 2)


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

    def __post_init__(self) -> None:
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
            hiding = self.settings.rarity / (self.settings.rarity + np.bincount(text.values) + 1e-9)
            hiding[:RESERVED] = 0
            self._hiding.append(hiding.astype(np.float32))

    def fit(self, checkpoint: Path | None = None) -> list[dict[str, float]]:
        """Leaves the best epoch's weights in the network. Returns the learning curve."""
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
            losses = [self.evaluate(blanked)["loss"] for blanked in (False, True)]
            curve.append(
                {"training": training_loss, "held_out": losses[0], "held_out_blanked": losses[1]}
            )
            log.info(
                "epoch %d: held-out loss %.4f, %.4f with target context blanked",
                len(curve),
                *losses,
            )
            if _epochs_since_best(curve) == 0:
                state["best"] = {
                    k: v.to("cpu", copy=True) for k, v in self.network.state_dict().items()
                }
            if checkpoint:
                self._save(state, checkpoint)
        self.network.load_state_dict(state["best"])
        self.network.finish()
        return curve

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
        torch.manual_seed(int(random.integers(2**31)))
        self.network.train()
        # Sentences of like length share a batch, so that an encoder reads little padding.
        lengths = self.instances.source.lengths[self._training]
        groups = self._groups(
            self._training[np.argsort(lengths * random.uniform(1, 1.3, len(lengths)))]
        )
        groups = [groups[number] for number in random.permutation(len(groups))]
        total = torch.zeros((), device=self.device)
        for number, sentences in enumerate(progress(groups, f"epoch {epoch + 1}")):
            done = (epoch + number / len(groups)) / self.settings.epochs
            self._optimiser.param_groups[0]["lr"] = self.settings.learning_rate * (1 - done)
            total += self.step(self.disguise(self.minibatch(sentences), random))
        return float(total) / len(groups)

    def step(self, batch: Minibatch) -> Tensor:
        """One update. Returns the loss, still on the device."""
        labels = torch.from_numpy(batch.labels).to(self.device).long()
        loss = -predict(self.network, batch, self.device).gather(2, labels[:, :, None]).sum() / max(
            labels.numel(), 1
        )
        self._optimiser.zero_grad()
        self._scaler.scale(loss).backward()
        self._scaler.step(self._optimiser)
        self._scaler.update()
        return loss.detach()

    def _groups(self, sentences: Array) -> list[Array]:
        sizes = np.cumsum(self.instances.blocks.lengths[sentences])
        size = max(1, min(self.settings.batch_size, sizes[-1] // _FEWEST_STEPS))
        return np.split(sentences, np.flatnonzero(np.diff(sizes // size)) + 1)

    def minibatch(self, sentences: Array, only_tight: bool = False) -> Minibatch:
        instances = self.instances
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
        log_probs, labels = [], []
        for batch in self._held_out_batches():
            if blank_target_context:
                batch.target[:, BEFORE:] = BLANK
            with torch.no_grad():
                log_probs.append(predict(self.network, batch, self.device).cpu().numpy())
            labels.append(batch.labels)
        return summarise(np.concatenate(log_probs), np.concatenate(labels))

    def _held_out_batches(self) -> Iterator[Minibatch]:
        return (self.minibatch(group, only_tight=True) for group in self._groups(self._held_out))


def _epochs_since_best(curve: list[dict[str, float]]) -> int:
    losses = [epoch["held_out"] + epoch["held_out_blanked"] for epoch in curve]
    return len(losses) - 1 - int(np.argmin(losses)) if losses else 0
