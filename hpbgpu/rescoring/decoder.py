"""A decoder that lists translations, scores them again, and keeps the best."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple, Self

import numpy as np

from hpbgpu.core.arrays import Array, Ragged
from hpbgpu.rescoring.consensus import consensus, posteriors
from hpbgpu.search.contract import Batch
from hpbgpu.search.decoder import Decoder, Searched
from hpbgpu.search.translations import Translations
from hpbgpu.text.lattice import Lattice, Source
from hpbgpu.text.lattice_paths import best_arcs
from hpbgpu.text.vocabulary import UNKNOWN

if TYPE_CHECKING:
    from hpbgpu.core.transfer import Transfer
    from hpbgpu.rescoring.scoring import SequenceModel


class SecondPass(NamedTuple):
    """A translation's values are the search's, one for each model, and then any consensus."""

    size: int  # of the lists
    models: Sequence[SequenceModel]
    weights: Array  # for all the values
    # For the consensus: weights of the values before it, which give a list's posterior.
    posterior: Array | None = None


class RescoringDecoder(Decoder):
    """`search` and `with_weights` are the first pass's. `transfer` serves the models."""

    def __init__(
        self, inner: Decoder, second: SecondPass, transfer: Transfer | None = None
    ) -> None:
        super().__init__(inner.system, inner.settings, inner.runtime, inner.transfer)
        self.inner, self.second, self.enough_sentences = inner, second, inner.enough_sentences
        self._transfer = transfer or inner.transfer
        if second.models and self._transfer is None:
            from hpbgpu.core.transfer import Transfer

            self._transfer = Transfer(inner.runtime.device)

    def with_weights(self, weights: Array) -> Self:
        return type(self)(self.inner.with_weights(weights), self.second, self._transfer)

    def search(self, sentences: Sequence[Source], all_edges: bool) -> Searched:
        return self.inner.search(sentences, all_edges)

    def unlisted_scores(self, batch: Batch, edges: Array) -> Array:
        return self.inner.unlisted_scores(batch, edges)

    def decode(self, sentences: Sequence[Source], size: int = 0) -> Translations:
        """A `size` above the second pass's own is rescored whole."""
        found, second = self.inner.decode(sentences, max(size, self.second.size)), self.second
        assert found.values is not None and found.trace is not None
        unlisted = found.totals - _weighted(found.values, self.system.weights)
        values = np.column_stack([found.values, *self._log_probs(sentences, found)])
        if second.posterior is not None:
            chances = posteriors(found.sentences, _weighted(values, second.posterior) + unlisted)
            values = np.column_stack([values, consensus(found.words, found.sentences, chances)])
        totals = _weighted(values, second.weights) + unlisted

        order = np.lexsort((-totals, found.sentences))
        rank = np.arange(len(order)) - np.searchsorted(found.sentences, found.sentences)
        kept = order[rank < max(size, 1)]
        trace = replace(found.trace, tours=found.trace.tours.take(kept))
        listed = found.sentences[kept], found.words.take(kept), found.copies
        return Translations(*listed, totals[kept], values[kept], trace)

    def _log_probs(self, sentences: Sequence[Source], found: Translations) -> list[Array]:
        if not (self.second.models and self._transfer):
            return []
        sources = self.system.source.encode(list(map(_words, sentences)))
        words, offsets = found.words
        known = Ragged(np.where(words < len(self.system.target), words, UNKNOWN), offsets)
        with self._transfer.batch():
            return [
                model.log_probs(sources, known, found.sentences, self._transfer)
                for model in self.second.models
            ]


def _weighted(values: Array, weights: Array) -> Array:
    totals: Array = np.einsum("tf,f->t", values, weights)
    return totals


def _words(source: Source) -> Sequence[str]:
    """The models read sentences, so a lattice is read as its likeliest one."""
    if isinstance(source, Lattice):
        return [source.words[arc] for arc in best_arcs(source)]
    return source
