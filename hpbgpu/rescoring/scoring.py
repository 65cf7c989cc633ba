"""A sequence model's log probability of each translation in some n-best lists."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor, nn

from hpbgpu.core.arrays import Array, Ragged, ranges
from hpbgpu.core.streaming.trie import first_symbols
from hpbgpu.core.transfer import Transfer, half_precision, rows
from hpbgpu.core.trie import Trie, build_trie
from hpbgpu.neural.encoder import stored_rows
from hpbgpu.neural.weights import StoredNetwork, pad
from hpbgpu.rescoring.directions import mirrored
from hpbgpu.rescoring.network import SequenceNetwork, attention_of
from hpbgpu.search.translations import Translations
from hpbgpu.text.lattice import Lattice, Source
from hpbgpu.text.lattice_paths import best_arcs
from hpbgpu.text.vocabulary import BEGIN, END, UNKNOWN, Vocabulary, with_marks

# Words of the lists at once. With more, a CPU's cache no longer holds a layer. A GPU takes
# `Transfer.scale` times as many.
_SHARED_WORDS, _PADDED_WORDS = 12_000, 2_500


class SequenceModel:
    """`words` counts the source and the target vocabulary. Threads may share a model."""

    def __init__(self, direction: str, arrays: dict[str, Array], words: tuple[int, int]) -> None:
        given, predicted = words[::-1] if direction == "inverse" else words
        sides = stored_rows(arrays, "given", given), stored_rows(arrays, "predicted", predicted)
        size = arrays["given.own"].shape[1]
        self._direction = direction
        self._stored = StoredNetwork(lambda: SequenceNetwork(*sides, size), arrays)

    def network(self, device: torch.device) -> SequenceNetwork:
        return self._stored.on(device)

    def log_probs(
        self, sources: Ragged, translations: Ragged, sentences: Array, transfer: Transfer
    ) -> Array:
        """`sentences` has each translation's row of `sources`. The end mark is scored too."""
        network, inverse = transfer.resident(self, self.network), self._direction == "inverse"
        if self._direction == "backward":
            translations = mirrored(translations)
        most = transfer.scale * (_PADDED_WORDS if inverse else _SHARED_WORDS)
        share = np.cumsum(translations.lengths + 1) // most
        found = []
        for block in np.split(np.arange(len(sentences)), np.flatnonzero(np.diff(share)) + 1):
            some = translations.take(block)
            if inverse:
                found.append(_each_alone(network, some, sources.take(sentences[block]), transfer))
            else:
                used, which = np.unique(sentences[block], return_inverse=True)
                found.append(_by_prefixes(network, sources.take(used), some, which, transfer))
        return np.concatenate(found)


@dataclass
class SequenceRescorer:
    """A sequence model in the second pass. It reads a lattice as its likeliest sentence."""

    model: SequenceModel
    source: Vocabulary
    target_words: int  # ids from here on are copies, which the model does not know
    uses_tensors: bool = True

    def values(
        self,
        sources: Sequence[Source],
        found: Translations,
        earlier: Array,
        transfer: Transfer | None,
    ) -> Array:
        assert transfer is not None
        given, (words, offsets) = self.source.encode(list(map(sentence_of, sources))), found.words
        known = Ragged(np.where(words < self.target_words, words, UNKNOWN), offsets)
        with transfer.batch():
            with half_precision(transfer.device):
                values = self.model.log_probs(given, known, found.sentences, transfer)
            if np.isfinite(values).all():
                return values
            return self.model.log_probs(given, known, found.sentences, transfer)  # it overflowed


def sentence_of(source: Source) -> Sequence[str]:
    """A lattice's likeliest."""
    if isinstance(source, Lattice):
        return [source.words[arc] for arc in best_arcs(source)]
    return source


def _each_alone(
    network: SequenceNetwork, given: Ragged, predicted: Ragged, transfer: Transfer
) -> Array:
    sentences, history, plan = network.padded(with_marks(given), with_marks(predicted))
    states = network(transfer.upload(sentences), transfer.upload(history))[0]
    words = transfer.download(network.log_probs(states, plan, transfer.upload))
    return np.bincount(plan.states // history.shape[1], words)


def _by_prefixes(
    network: SequenceNetwork, given: Ragged, predicted: Ragged, which: Array, transfer: Transfer
) -> Array:
    """A list's translations share most of their beginnings, and each is read once.

    A prefix's first symbol is its sentence's number, and its state is row `node - 1`.
    """
    text = with_marks(predicted)
    text.values[text.offsets[:-1]] = which
    trie, ends = build_trie(text.values, text.offsets[:-1], text.lengths - 1, given.rows)
    longer = slice(int(trie.levels[2]), trie.size)
    history = np.concatenate([np.full(given.rows, BEGIN), trie.symbol[longer]])
    memory = network.encode(transfer.upload(pad(with_marks(given))[0]))
    parents = transfer.upload(trie.parent)
    places, width = _places(first_symbols(trie)[1:])
    slots = transfer.upload(places)

    def attend(layer: int, queries: Tensor) -> Tensor:
        padded = queries.new_zeros(given.rows * width, queries.shape[1])
        padded = padded.index_copy_(0, slots, queries).view(given.rows, width, -1)
        return rows((attention_of(memory, layer, padded) @ memory.values).flatten(0, 1), slots)

    states = network.decode(
        transfer.upload(history), lambda layer, inputs: _along(trie, parents, layer, inputs), attend
    )
    words = np.concatenate([trie.symbol[longer], np.full(len(ends), END)])
    plan = network.plan(np.concatenate([trie.parent[longer], ends]) - 1, words)
    found = transfer.download(network.log_probs(states, plan, transfer.upload))
    sums = np.concatenate([np.zeros(longer.start), found[: -len(ends)]])
    for depth in range(2, trie.deepest + 1):
        sums[trie.level(depth)] += sums[trie.parent[trie.level(depth)]]
    return sums[ends] + found[-len(ends) :]


def _places(sentence: Array) -> tuple[Array, int]:
    """Each node's place in a matrix with a row for each sentence, and that matrix's width."""
    counts, places = np.bincount(sentence), np.empty(len(sentence), np.int64)
    width = int(counts.max())
    places[np.argsort(sentence, kind="stable")] = ranges(width * np.arange(len(counts)), counts)
    return places, width


def _along(trie: Trie, parents: Tensor, layer: nn.LSTM, inputs: Tensor) -> Tensor:
    """Run the layer down the trie, a depth at a time."""
    weights = list(layer.parameters())
    state = cell = inputs.new_zeros(1, layer.hidden_size)
    found = []
    for depth in range(1, trie.deepest + 1):
        here = trie.level(depth)
        above = parents[here] - int(trie.levels[depth - 1])
        before = rows(state, above), rows(cell, above)
        state, cell = torch.lstm_cell(inputs[here.start - 1 : here.stop - 1], before, *weights)
        found.append(state)
    return torch.cat(found)
