"""The trained span network as a CPU runs it, without PyTorch. `network.py` is its twin."""

from __future__ import annotations

import numpy as np

from hpbgpu.core.arrays import Array, Ragged
from hpbgpu.core.jit import summing_kernel
from hpbgpu.neural.encoder import Encoder, stored_weights

WIDEST = 20  # in training; wider spans share this one's width vector
# A span's logits. The first three are one choice, about its first and last word: which is
# translated first, or neither. The next says that it is a consistent block. The last two are for
# single words: it has no link; the sentence up to it is translated before all the rest.
IN_ORDER, SWAPPED, UNORDERED, BLOCK, UNLINKED, PREFIX = range(6)
OUTPUTS = 6


class SpanLayers:
    def __init__(self, arrays: dict[str, Array], words: int) -> None:
        self.encoder = Encoder(arrays, words, "ends", roles=2)
        self._widths = stored_weights(arrays, "widths", WIDEST, self.encoder.hidden)
        self._output = stored_weights(arrays, "output.weight", OUTPUTS, self.encoder.hidden)
        self._bias = stored_weights(arrays, "output.bias", OUTPUTS)

    def logits(self, sentences: Ragged, first: Array, last: Array) -> Array:
        """(OUTPUTS, spans). `first` and `last` are each span's edge tokens in `sentences`."""
        logits = np.empty((OUTPUTS, len(first)), np.float32)
        layers = self.encoder.encode(sentences), self._widths, self._output, self._bias
        _judge(layers, first, last, np.empty(self.encoder.hidden, np.float32), logits)
        return logits


@summing_kernel
def _judge(
    layers: tuple[Array, ...], first: Array, last: Array, hidden: Array, logits: Array
) -> None:
    ends, widths, output, bias = layers
    for span in range(len(first)):
        left, right = ends[first[span], 0], ends[last[span], 1]
        width = widths[min(last[span] - first[span], WIDEST - 1)]
        for unit in range(len(hidden)):
            total = left[unit] + right[unit] + width[unit]
            hidden[unit] = total if total > 0 else 0
        for column in range(OUTPUTS):
            logit = bias[column]
            for unit in range(len(hidden)):
                logit += output[column, unit] * hidden[unit]
            logits[column, span] = logit
