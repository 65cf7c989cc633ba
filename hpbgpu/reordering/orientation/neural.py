"""`reordering=neural` as a CPU runs it, without PyTorch. `neural_network.py` is its twin.

The hidden layer's input is a sum: one vector for the source span, found once a batch, and one for
each of the four target words, found once a model.
"""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from hpbgpu.core.arrays import Array
from hpbgpu.core.hashing import mix
from hpbgpu.core.jit import Number, inline, summing_kernel
from hpbgpu.neural.encoder import Encoder, WordVectors, mapped_weights, stored_weights
from hpbgpu.neural.recurrence import affine
from hpbgpu.reordering.orientation.feature import (
    OrientationFeature,
    Work,
    is_uniform,
    read_candidate,
)
from hpbgpu.reordering.orientation.gaps import Gaps
from hpbgpu.reordering.orientation.labels import UNSCORED
from hpbgpu.search.contract import Batch, CompiledScorer
from hpbgpu.text.vocabulary import BLANK

if TYPE_CHECKING:
    import torch

    from hpbgpu.core.transfer import Transfer
    from hpbgpu.reordering.network import OrientationNetwork

LONGEST = 10  # longer spans share this one's length vector
_MEMO_BITS = 12  # a cell's candidates share few gaps, so a small table serves
_LARGEST_LOG_ODDS, _LEAST = np.float32(80), np.float32(1e-37)  # probabilities stay in float32


class Layers(NamedTuple):
    """What the kernels read for one batch."""

    source: Array  # (rows of `Sources`, hidden)
    target_row: Array  # (target words,)
    target: Array  # (target rows, 4 slots, hidden)
    output: Array  # (4, hidden): for the log odds of left S and D, then right S and D, against M
    bias: Array  # (4,)


class Neural(OrientationFeature):
    has_twin = True

    def __init__(
        self, name: str, gaps: Gaps, arrays: dict[str, Array], words: tuple[int, int]
    ) -> None:
        super().__init__(name, gaps)
        self._arrays, self._encoder = arrays, Encoder(arrays, words[0], "source_roles", roles=4)
        self._target = WordVectors(arrays, "target", words[1])
        embedding, hidden = self._encoder.words.size, self._encoder.hidden
        mapped_weights(arrays, "target.own", None, embedding)
        self._target_roles = stored_weights(arrays, "target_roles.weight", 4 * hidden, embedding)
        self._lengths = stored_weights(arrays, "lengths", LONGEST + 1, hidden)
        output = stored_weights(arrays, "output.weight", 6, hidden)
        bias = stored_weights(arrays, "output.bias", 6)
        self._output = [each[[1, 2, 4, 5]] - each[[0, 0, 3, 3]] for each in (output, bias)]

    def network(self, device: torch.device) -> OrientationNetwork:
        from hpbgpu.neural.weights import built
        from hpbgpu.reordering.orientation.neural_network import NeuralNetwork

        source, target = (
            (side.row, side.row_class) for side in (self._encoder.words, self._target)
        )
        sizes = self._target.size, self._encoder.hidden
        network = built(lambda: NeuralNetwork(source, target, *sizes), self._arrays).to(device)
        network.precompute()
        return network

    @cached_property
    def _target_vectors(self) -> Array:
        words = self._target.of_rows(np.arange(len(self._target.row_class)))
        no_bias = np.zeros(len(self._target_roles), np.float32)
        return affine(words, self._target_roles.T.copy(), no_bias).reshape(len(words), 4, -1)

    def _layers(self, batch: Batch) -> Layers:
        if self not in batch.memo:
            _, tokens, lengths, _ = self.sources(batch)
            source = np.empty((len(tokens), self._encoder.hidden), np.float32)
            encoded, lengths = self._encoder.encode(batch.sentences), lengths.clip(1, LONGEST)
            _sum_source(encoded, self._lengths, tokens, lengths, source)
            batch.memo[self] = Layers(source, self._target.row, self._target_vectors, *self._output)
        layers: Layers = batch.memo[self]
        return layers

    def source_log_probs(self, batch: Batch, transfer: Transfer | None) -> Array:
        if transfer is not None:
            from hpbgpu.reordering.orientation.tensors import span_log_probs

            return span_log_probs(self, batch, transfer)
        layers = self._layers(batch)
        probabilities = np.empty((len(layers.source), 6), np.float32)
        _forecast(layers, probabilities)
        return np.log(probabilities, out=probabilities)

    def compiled_scorer(self, batch: Batch) -> CompiledScorer:
        layers = self._layers(batch)
        memo = np.zeros(2**_MEMO_BITS, np.int64), np.empty((2**_MEMO_BITS, 6), np.float32)

        def score(candidates: Array, states: Array) -> tuple[Array, Array]:
            work = Work.start(self, batch, candidates, states)
            _probabilities(work, layers, *memo)
            return np.log(work.values, out=work.values), work.latest

        return score


@summing_kernel
def _sum_source(
    encoded: Array, by_length: Array, tokens: Array, lengths: Array, source: Array
) -> None:
    for row in range(len(source)):
        first, last = encoded[tokens[row, 0], 0], encoded[tokens[row, 1], 1]
        before, after = encoded[tokens[row, 2], 2], encoded[tokens[row, 3], 3]
        length, total = by_length[lengths[row]], source[row]
        for unit in range(len(total)):
            total[unit] = first[unit] + last[unit] + before[unit] + after[unit] + length[unit]


@inline
def _normalise(swap: Number, far: Number, probabilities: Array) -> None:
    """From the log odds of S and D against M."""
    swap = np.exp(min(max(swap, -_LARGEST_LOG_ODDS), _LARGEST_LOG_ODDS))
    far = np.exp(min(max(far, -_LARGEST_LOG_ODDS), _LARGEST_LOG_ODDS))
    share = np.float32(1) / (np.float32(1) + swap + far)
    probabilities[0] = share
    probabilities[1], probabilities[2] = max(swap * share, _LEAST), max(far * share, _LEAST)


@inline
def _classify(layers: Layers, row: Number, words: tuple[Number, ...], probabilities: Array) -> None:
    """Write the six probabilities of a row of `Sources` with these four target words."""
    source, target_row, target, output, bias = layers
    span = source[row]
    first, last = target[target_row[words[0]], 0], target[target_row[words[1]], 1]
    before, after = target[target_row[words[2]], 2], target[target_row[words[3]], 3]
    left_swap, left_far, right_swap, right_far = bias[0], bias[1], bias[2], bias[3]
    for unit in range(len(span)):
        total = span[unit] + first[unit] + last[unit] + before[unit] + after[unit]
        hidden = total if total > 0 else np.float32(0)
        left_swap += output[0, unit] * hidden
        left_far += output[1, unit] * hidden
        right_swap += output[2, unit] * hidden
        right_far += output[3, unit] * hidden
    _normalise(left_swap, left_far, probabilities)
    _normalise(right_swap, right_far, probabilities[3:])


@summing_kernel
def _forecast(layers: Layers, probabilities: Array) -> None:
    for row in range(len(probabilities)):
        _classify(layers, row, (BLANK, BLANK, BLANK, BLANK), probabilities[row])


@summing_kernel
def _probabilities(work: Work, layers: Layers, keys: Array, known: Array) -> None:
    """Writes the product of each value's probabilities; NumPy takes logs faster than we can."""
    for number in range(len(work.candidates)):
        values = work.values[number]
        for column in range(6):
            values[column] = 1
        for gap in read_candidate(work, number):
            label, row, first, last, before, after = gap
            if label == UNSCORED:
                continue
            inside, around = (np.int64(first) << 32) + last, (np.int64(before) << 32) + after
            key = mix(mix(mix(1, np.int64(row)), inside), around)
            slot = np.uint64(key) >> np.uint64(64 - _MEMO_BITS)
            if keys[slot] != key:
                keys[slot] = key
                _classify(layers, row, (first, last, before, after), known[slot])
                if is_uniform(work, gap):
                    known[slot] = 1 / 3
            for column in (label // np.uint32(3), np.uint32(3) + label % np.uint32(3)):
                values[column] = max(values[column] * known[slot, column], _LEAST)
