"""Training the span network. A minibatch's labels are read off its links when it is drawn."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits

from hpbgpu.align.links import Bitext
from hpbgpu.core.arrays import Array, ranges
from hpbgpu.core.halves import halved
from hpbgpu.core.parts import Part
from hpbgpu.core.streaming.workspace import IN_MEMORY, occurrences
from hpbgpu.core.transfer import half_precision
from hpbgpu.grammar.blocks import SOURCE_END, SOURCE_START, LinkIndex, find_blocks
from hpbgpu.neural.fitting import Fitter, by_rough_length, hiding_chances, split_groups
from hpbgpu.neural.weights import pad
from hpbgpu.reordering.orientation.instances import HELD_OUT_EVERY
from hpbgpu.reordering.span.layers import BLOCK, IN_ORDER, SWAPPED, UNORDERED, WIDEST
from hpbgpu.reordering.span.network import SpanNetwork
from hpbgpu.settings.features import SpanSettings
from hpbgpu.text.vocabulary import UNKNOWN, with_marks

TASKS = "order", "block", "unlinked", "prefix"
_ALWAYS_DRAWN = 4  # a span of more words than this is drawn with a chance of this / its words
_NO_LINK = 2**30


class Labelled(NamedTuple):
    """Some spans of some sentences."""

    sentences: Array  # padded
    first: Array  # (spans,): the first word's place in `sentences`, flattened
    last: Array
    order: Array  # (spans,): IN_ORDER, SWAPPED or UNORDERED; a single word is UNORDERED
    block: Array  # (spans,) bool
    unlinked: Array  # (spans,) bool: the first word has no link
    prefix: Array  # (spans,) bool: the words up to the first are translated before the rest


def label_spans(pairs: Bitext) -> Labelled:
    """Every span of at most WIDEST words. A word stands where its first link does."""
    source, (linked, targets) = pairs.source, pairs.link_tokens()
    tokens, sentence = np.arange(len(source.values)), source.owners()
    widths = np.minimum(source.offsets[sentence + 1] - tokens, WIDEST)
    first, last = np.repeat(tokens, widths), ranges(tokens, widths)

    place = np.full(len(tokens), _NO_LINK)
    np.minimum.at(place, linked, targets)
    one, two = place[first], place[last]
    order = np.where(one < two, IN_ORDER, SWAPPED)
    order[(one == two) | (np.maximum(one, two) == _NO_LINK)] = UNORDERED
    end = np.full(len(tokens), -1)
    np.maximum.at(end, linked, targets)
    # Positions count through all the pairs, so other sentences never decide this.
    rest = np.minimum.accumulate(np.append(place[1:], _NO_LINK)[::-1])[::-1]
    prefix = np.maximum.accumulate(end) < rest

    blocks = find_blocks(LinkIndex.of(pairs), range(source.rows), (WIDEST, _NO_LINK), loose=True)
    is_block = np.zeros((len(tokens), WIDEST + 1), np.bool_)
    is_block[blocks[:, SOURCE_START], blocks[:, SOURCE_END] - blocks[:, SOURCE_START]] = True

    padded, places = pad(with_marks(source))
    places = places[tokens + 2 * sentence + 1]
    labels = order, is_block[first, last - first + 1], one == _NO_LINK, prefix[first]
    return Labelled(padded, places[first], places[last], *labels)


class SpanTrainer(Fitter[Labelled]):
    def __init__(
        self, network: SpanNetwork, bitext: Bitext, settings: SpanSettings, device: torch.device
    ) -> None:
        super().__init__(network, settings, device)
        self._bitext, self._lengths = bitext, bitext.source.lengths
        every = np.arange(bitext.source.rows)
        self._held_out = every[::HELD_OUT_EVERY]
        self._training = every[every % HELD_OUT_EVERY > 0] if len(every) > 1 else every
        counts = occurrences(bitext.source.values, IN_MEMORY, len(network.source.row))
        self._hiding = hiding_chances(counts, settings.rarity)

    def part(self) -> Part:
        return Part(halved(super().part().arrays))

    def epoch_groups(self, random: np.random.Generator) -> list[Array]:
        sentences = by_rough_length(self._training, self._lengths, random)
        return split_groups(sentences, self._lengths, self._settings.batch_size)

    def _draw(self, sentences: Array, random: np.random.Generator) -> Labelled:
        padded, *spans = every = label_spans(self._bitext.take(sentences))
        widths = every.last - every.first + 1
        drawn = np.flatnonzero(random.random(len(widths), np.float32) * widths < _ALWAYS_DRAWN)
        return Labelled(padded, *(column[drawn] for column in spans))

    def training_batch(self, sentences: Array, random: np.random.Generator) -> Labelled:
        batch = self._draw(sentences, random)
        words = batch.sentences
        words[random.random(words.shape, np.float32) < self._hiding[words]] = UNKNOWN
        return batch

    def _sums(self, batch: Labelled) -> tuple[Tensor, Tensor]:
        """For each of TASKS, the summed -ln P and the number of instances."""
        sentences, first, last, order, *answers = map(self.upload, batch)
        with half_precision(self.device):
            logits = self._module(sentences, first, last).T.contiguous().float()
        chosen = logits[:BLOCK].log_softmax(0).gather(0, order[None])
        truths = torch.stack(answers).float()
        others = binary_cross_entropy_with_logits(logits[BLOCK:], truths, reduction="none")
        counted = torch.stack([first < last, first <= last, first == last, first == last])
        return (torch.cat([-chosen, others]) * counted).sum(1), counted.sum(1)

    def loss(self, batch: Labelled) -> Tensor:
        sums, counts = self._sums(batch)
        return sums.sum() / counts.sum().clamp(min=1)

    def held_out_losses(self) -> dict[str, float]:
        self._module.eval()
        random = np.random.default_rng(0)  # the same spans after each epoch
        sentences = by_rough_length(self._held_out, self._lengths, random)
        totals = torch.zeros((2, len(TASKS)), dtype=torch.float64)  # mps has no float64
        for group in split_groups(sentences, self._lengths, self._settings.batch_size):
            with torch.no_grad():
                sums, counts = self._sums(self._draw(group, random))
            totals += torch.stack([sums, counts]).cpu()
        means = (totals[0] / totals[1].clamp(min=1)).tolist()
        return {f"held_out_{task}": mean for task, mean in zip(TASKS, means, strict=True)}
