"""Training an orientation network in minibatches, and measuring it on held-out sentences."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from hpbgpu.core.arrays import Array, ranges
from hpbgpu.core.errors import HpbgpuError
from hpbgpu.core.halves import halved
from hpbgpu.core.parallel.torchrun import ProcessGroup
from hpbgpu.core.parts import Part
from hpbgpu.core.streaming.workspace import IN_MEMORY, Workspace, occurrences
from hpbgpu.core.transfer import half_precision, upload
from hpbgpu.grammar.blocks import SOURCE_END, SOURCE_START
from hpbgpu.neural.fitting import Curve, Fitter, by_rough_length, hiding_chances, split_groups
from hpbgpu.neural.weights import pad
from hpbgpu.reordering.network import OrientationNetwork, Spans, span_context
from hpbgpu.reordering.orientation.instances import (
    BEFORE,
    INSTANCE_BYTES,
    Instances,
    combined,
    slot_tokens,
    summarise,
)
from hpbgpu.reordering.orientation.neural_network import NeuralNetwork
from hpbgpu.reordering.orientation.tensors import log_softmax
from hpbgpu.settings.features import ClassifierSettings
from hpbgpu.text.vocabulary import BLANK, UNKNOWN

# The guide asks about spans with no target words at all, so training must show some.
NO_TARGET_SHARE = 0.1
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
    sentences, places, source, target = (upload(a, device).long() for a in batch[:4])
    with half_precision(device):
        context = span_context(network, sentences, places)
        logits = network(Spans(source, target, places[:, 1] - places[:, 0] + 1, context))
    if logits.shape != (len(source), 2, 3):
        raise HpbgpuError(
            f"{type(network).__name__} returned {tuple(logits.shape)}, not (n, 2, 3) logits."
        )
    return log_softmax(logits)


class Trainer(Fitter[Minibatch]):
    def __init__(
        self,
        network: OrientationNetwork,
        instances: Instances,
        settings: ClassifierSettings,
        device: torch.device,
        blank_source: bool = False,  # the decoder will hide source context at a rule's edge
        space: Workspace = IN_MEMORY,
    ) -> None:
        super().__init__(network, settings, device)
        self.network, self.instances, self.settings = network, instances, settings
        self.blank_source, self.space = blank_source, space
        held_out = instances.held_out()
        self._held_out = np.flatnonzero(held_out)
        self._training = np.flatnonzero(~held_out) if not held_out.all() else self._held_out
        self._hiding = [
            hiding_chances(occurrences(text.values, space), settings.rarity)
            for text in (instances.source, instances.target)
        ]

    def fit(self, checkpoint: Path | None = None, processes: ProcessGroup | None = None) -> Curve:
        curve = super().fit(checkpoint, processes)
        self.network.finish()
        return curve

    def part(self) -> Part:
        losses = {"held_out": self.evaluate(False), "held_out_blanked": self.evaluate(True)}
        arrays = super().part().arrays
        return Part(halved(arrays) if isinstance(self.network, NeuralNetwork) else arrays, losses)

    def epoch_groups(self, random: np.random.Generator) -> list[Array]:
        return self._groups(by_rough_length(self._training, self.instances.source.lengths, random))

    def training_batches(
        self, groups: list[Array], random: np.random.Generator
    ) -> Iterator[Minibatch]:
        return (self.disguise(batch, random) for batch in self._batches(groups))

    def shares(
        self, groups: list[Array], random: np.random.Generator, processes: ProcessGroup
    ) -> Iterator[tuple[Minibatch | None, float]]:
        """Every process draws the whole minibatch, so the same words are hidden as in one."""
        for batch in self.training_batches(groups, random):
            own = batch.share(processes.rank, processes.size)
            yield own if len(own.sentences) else None, len(own.labels) / max(len(batch.labels), 1)

    def loss(self, batch: Minibatch) -> Tensor:
        labels = self.upload(batch.labels).long()
        log_probs = predict(self.network, batch, self.device).gather(2, labels[:, :, None])
        return -log_probs.sum() / max(labels.numel(), 1)

    def held_out_losses(self) -> dict[str, float]:
        seen, blanked = (self.evaluate(blank)["loss"] for blank in (False, True))
        return {"held_out": seen, "held_out_blanked": blanked}

    def _batches(self, groups: list[Array], only_tight: bool = False) -> Iterator[Minibatch]:
        """The groups in order. They are read from the disk in shards of as many as fit."""
        counts = self.instances.blocks.lengths
        for some in self.space.groups([counts[own].sum() for own in groups], INSTANCE_BYTES):
            chosen = groups[some.start : some.stop]
            sentences = np.sort(np.concatenate(chosen))
            shard = self.instances.take(sentences, self.space)
            for own in chosen:
                yield minibatch(shard, np.searchsorted(sentences, own), only_tight)

    def _groups(self, sentences: Array) -> list[Array]:
        return split_groups(sentences, self.instances.blocks.lengths, self.settings.batch_size)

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


def minibatch(instances: Instances, sentences: Array, only_tight: bool) -> Minibatch:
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
