"""Training the Transformer."""

from __future__ import annotations

import copy
from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from hpbgpu.align.links import Bitext
from hpbgpu.core.arrays import Array, Ragged, ranges
from hpbgpu.core.parts import Part
from hpbgpu.core.transfer import half_precision
from hpbgpu.core.trie import pack
from hpbgpu.neural.fitting import split_groups
from hpbgpu.neural.pair_fitting import PairFitter
from hpbgpu.neural.weights import arrays_of, pad
from hpbgpu.rescoring.guided.loss import cross_entropy
from hpbgpu.rescoring.guided.muon import Muon
from hpbgpu.rescoring.guided.network import TRANSLATIONS, Shape, Transformer
from hpbgpu.rescoring.guided.pieces import Pieces, joined
from hpbgpu.settings.features import TransformerSettings
from hpbgpu.text.vocabulary import BLANK, Vocabulary, with_marks

_MUON_RATE = 2.0  # times the learning rate, which is Adam's for all but the layers' matrices
_LEXICON_PAIRS = 200_000  # the lexicon is counted in at most so many


class Pairs(NamedTuple):
    source: Array  # padded
    target: Array  # padded
    linked: Array  # (pairs, predicted pieces, source pieces) bool
    among: Array | None  # the pieces of the softmax, if not all
    terms: Array | None  # float32, for each of those: ln of how many it stands for
    column: Array | None  # (pieces,): each one's place among those


class _Training(nn.Module):
    """All that a checkpoint holds."""

    def __init__(self, network: Transformer) -> None:
        super().__init__()
        self.network, self.muon = network, Muon(network.matrices())
        self.average = copy.deepcopy(network).requires_grad_(False)


class TransformerTrainer(PairFitter[Pairs]):
    def __init__(
        self,
        bitext: Bitext,
        vocabularies: Sequence[Vocabulary],
        settings: TransformerSettings,
        device: torch.device,
        real: int,
    ) -> None:
        """The first `real` pairs are a corpus's, and any others were made by a model."""
        counts = Counter[str]()
        for text, vocabulary in zip(bitext, vocabularies, strict=False):
            seen = np.bincount(text.values).tolist()
            counts.update(dict(zip(vocabulary.words, seen, strict=False)))
        self._pieces, self._own = Pieces.learn(+counts, settings.pieces), settings
        self._spelt = [self._pieces.of_words(vocabulary.words) for vocabulary in vocabularies]
        self._lengths = [
            np.bincount(text.owners(), spelt.lengths[text.values], text.rows).astype(np.int64) + 1
            for text, spelt in zip(bitext, self._spelt, strict=False)
        ]
        fitting: Any = settings.for_text(self._lengths[1].sum())
        layers = settings.encoder_layers, settings.decoder_layers
        shape = Shape(len(self._pieces), settings.hidden, *layers)
        network = Transformer(shape, fitting.dropout)
        self._lexicon = np.zeros((len(self._pieces), TRANSLATIONS), np.int64)
        if settings.lexicon:
            some = bitext.take(np.arange(0, real, real // _LEXICON_PAIRS + 1))
            self._lexicon, strengths = lexicon(self._in_pieces(some, None), len(self._pieces))
            network.translations.copy_(torch.from_numpy(self._lexicon))
            network.strengths.copy_(torch.from_numpy(strengths))
        self._parts, self._epochs_a_step = _Training(network), 1.0
        super().__init__(self._parts, bitext, self._lengths[1], fitting, device)
        self._held_out = self._held_out[self._held_out < real]

    def _groups(self, pairs: Array, random: np.random.Generator) -> list[Array]:
        """Pairs that are alike in both lengths, since padding costs as much as text."""
        source, target = (lengths[pairs] for lengths in self._lengths)
        band = np.floor(np.log(target) * 10 + random.random(len(pairs)))
        within = (source + random.random(len(pairs))) * np.where(band % 2, -1, 1)
        return split_groups(pairs[np.lexsort((within, band))], self._sizes, self._batch_size)

    def rate(self, epoch: int, step: int, steps: int) -> float:
        self._epochs_a_step = 1 / steps
        return super().rate(epoch, step, steps)

    def _in_pieces(self, pairs: Bitext, random: np.random.Generator | None) -> Bitext:
        """A link of two words becomes one for each pair of their pieces."""
        words = [spelt.take(text.values) for spelt, text in zip(self._spelt, pairs, strict=False)]
        if random is not None and (share := self._own.piece_dropout):
            words = [
                self._pieces.with_dropout(side, text, share, random)
                for side, text in zip(words, pairs, strict=False)
            ]
        source, target = (joined(side, text) for side, text in zip(words, pairs, strict=False))
        read, written = pairs.link_tokens()
        widths, heights = words[0].lengths[read], words[1].lengths[written]
        link = np.repeat(np.arange(len(read)), widths * heights)
        down, across = np.divmod(ranges(np.zeros_like(widths), widths * heights), widths[link])
        pair = pairs.links.owners()[link]
        across += words[0].offsets[read[link]] - source.offsets[pair]
        down += words[1].offsets[written[link]] - target.offsets[pair]
        links = Ragged.from_lengths(
            np.column_stack([across, down]), np.bincount(pair, None, source.rows)
        )
        return Bitext(source, target, links)

    def batch_of(self, pairs: Bitext, random: np.random.Generator | None) -> Pairs:
        cut = self._in_pieces(pairs, random)
        source, target = (pad(with_marks(side))[0] for side in cut[:2])
        linked = np.zeros((len(source), target.shape[1] - 1, source.shape[1]), np.bool_)
        linked[cut.links.owners(), cut.links.values[:, 1], cut.links.values[:, 0] + 1] = True
        linked[np.arange(len(source)), cut.target.lengths, cut.source.lengths + 1] = True
        if random is None or self._own.sampled == 1:
            return Pairs(source, target, linked, None, None, None)
        # The softmax takes the pieces in play, and a sample that stands for all the others.
        in_play = np.zeros(len(self._pieces), np.bool_)
        in_play[BLANK] = in_play[target] = in_play[self._lexicon[source]] = True
        taken = in_play | (random.random(len(in_play)) < self._own.sampled)
        terms = np.where(in_play[taken], 0, -np.log(self._own.sampled)).astype(np.float32)
        return Pairs(source, target, linked, np.flatnonzero(taken), terms, np.cumsum(taken) - 1)

    def _losses(
        self, network: Transformer, batch: Pairs, smoothing: float
    ) -> tuple[Tensor, Tensor]:
        """Summed: -ln P of the pieces, and of their links under each layer's attention."""
        memory, wanted, among = network.encode(self.upload(batch.source)), batch.target[:, 1:], None
        states, attention = network(memory, self.upload(np.ascontiguousarray(batch.target[:, :-1])))
        if batch.among is not None and batch.terms is not None and batch.column is not None:
            wanted, among = (
                batch.column[wanted],
                (self.upload(batch.among), self.upload(batch.terms)),
            )
            columns = batch.column[self._lexicon[batch.source]].reshape(len(wanted), 1, -1)
            memory = memory._replace(translations=self.upload(columns))
        logits = network.logits(memory, states, attention[-1], among).flatten(0, 1)
        pieces = cross_entropy(logits, self.upload(wanted.flatten()), smoothing)
        linked = self.upload(batch.linked)
        on_links = (torch.stack(attention) * linked).sum(3)
        return pieces, -((on_links + 1e-6).log() * linked.any(2)).mean(0).sum()

    def loss(self, batch: Pairs) -> Tensor:
        with half_precision(self.device):
            pieces, links = self._losses(self._parts.network, batch, self._own.smoothing)
        return (pieces + self._own.guidance * links) / int(np.count_nonzero(batch.target[:, 1:]))

    def summed_loss(self, batch: Pairs) -> tuple[Tensor, int]:
        count = int(np.count_nonzero(batch.target[:, 1:]))
        return self._losses(self._parts.average, batch, 0.0)[0], count

    def _update(self) -> None:
        network, settings = self._parts.network, self._own
        rate = _MUON_RATE * self._optimiser.param_groups[0]["lr"]
        scale = self._scaler.scale(torch.ones((), device=self.device))
        overflow = self._parts.muon.step(network.matrices(), scale, rate, settings.weight_decay)
        assert network.bias.grad is not None
        network.bias.grad += overflow  # the scaler backs off only for what Adam's gradients show
        super()._update()
        share = self._epochs_a_step / max(
            settings.averaging * self._settings.epochs, self._epochs_a_step
        )
        with torch.no_grad():
            averages = tuple(self._parts.average.parameters())
            torch._foreach_lerp_(averages, tuple(network.parameters()), share)

    def part(self) -> Part:
        arrays = arrays_of(self._parts.average)
        return Part({**arrays, "pieces": self._pieces.model})


def lexicon(pairs: Bitext, pieces: int) -> tuple[Array, Array]:
    """For each source piece, the pieces most often linked to it, and the root of their shares.

    A link counts only from its second time, or the network would learn to trust the lexicon as
    far as it deserves on the very pairs that made it.
    """
    read, written = pairs.link_tokens()
    both = pack(pairs.source.values[read], pairs.target.values[written])
    both, counts = np.unique(both, return_counts=True)
    order = np.lexsort((-counts, both >> 32))
    source, target, counts = both[order] >> 32, both[order] & 0xFFFFFFFF, counts[order]
    rank = np.arange(len(source)) - np.searchsorted(source, source)
    shares = (counts - 1) / np.bincount(pairs.source.values)[source]
    kept = (rank < TRANSLATIONS) & (counts > 1)
    translations = np.zeros((pieces, TRANSLATIONS), np.int64)
    strengths = np.zeros((pieces, TRANSLATIONS), np.float32)
    translations[source[kept], rank[kept]] = target[kept]
    strengths[source[kept], rank[kept]] = np.sqrt(shares[kept].clip(max=1))
    return translations, strengths
