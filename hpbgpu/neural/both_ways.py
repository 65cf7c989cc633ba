"""Training a bidirectional LSTM on a CPU. PyTorch's own spends most of a small one's time on setup.

The products over all tokens at once are PyTorch's, and the steps between tokens are kernels.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from hpbgpu.core.arrays import Array
from hpbgpu.core.jit import summing_kernel
from hpbgpu.neural.recurrence import add_product, sigmoid, tanh

_ONE = np.float32(1)


def both_ways(rightward: nn.LSTM, leftward: nn.LSTM, lengths: Tensor, words: Tensor) -> Tensor:
    """(sentences, width, 2 * hidden), for padded `words`. The padding's states are zeros."""
    inputs, input_bias, recurrent, recurrent_bias = (
        torch.stack([getattr(side, f"{name}_l0") for side in (rightward, leftward)])
        for name in ("weight_ih", "bias_ih", "weight_hh", "bias_hh")
    )
    gates = nn.functional.linear(
        words, inputs.flatten(0, 1), (input_bias + recurrent_bias).flatten()
    )
    states: Tensor = _Steps.apply(gates, recurrent, lengths.numpy())
    return states


class _Steps(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, inputs: Tensor, recurrent: Tensor, lengths: Array) -> Tensor:
        """It overwrites `inputs`, which no other gradient needs."""
        gates = inputs.detach().contiguous().numpy().reshape(*inputs.shape[:2], 2, -1)
        weights = recurrent.detach().mT.contiguous().numpy()
        # With a place before each sentence and one after it, from which the steps start.
        shape = 2, len(gates), gates.shape[1] + 2, 2, weights.shape[1]
        states, memories = np.zeros(shape, np.float32)
        _forward(gates, weights, lengths, states, memories)
        context.arrays = gates, recurrent.detach().contiguous().numpy(), lengths, states, memories
        return torch.from_numpy(states[:, 1:-1].copy()).flatten(2)

    @staticmethod
    def backward(context: Any, given: Tensor) -> tuple[Tensor, Tensor, None]:
        gates, weights, lengths, states, memories = context.arrays
        slopes, carried = np.zeros_like(gates), np.empty((2, weights.shape[2]), np.float32)
        from_above = given.contiguous().numpy().reshape(*gates.shape[:3], -1)
        _backward(gates, weights, lengths, memories, from_above, carried, slopes)
        of_gates, earlier = torch.from_numpy(slopes), (states[:, :-2, 0], states[:, 2:, 1])
        of_weights = [
            of_gates[:, :, side].flatten(0, 1).T @ torch.from_numpy(before).flatten(0, 1)
            for side, before in enumerate(earlier)
        ]
        return of_gates.flatten(2), torch.stack(of_weights), None


@summing_kernel
def _forward(
    all_gates: Array, recurrent: Array, lengths: Array, states: Array, memories: Array
) -> None:
    """Leaves each gate's value in place of its input."""
    hidden = recurrent.shape[1]
    for side in range(2):
        for sentence, length in enumerate(lengths):
            for step in range(length):
                word = length - 1 - step if side else step
                gates, before = all_gates[sentence, word, side], word + 2 * side
                add_product(gates, states[sentence, before, side], recurrent[side])
                forget, news, show = gates[hidden:], gates[2 * hidden :], gates[3 * hidden :]
                earlier, memory = (
                    memories[sentence, before, side],
                    memories[sentence, word + 1, side],
                )
                state = states[sentence, word + 1, side]
                for unit in range(2 * hidden):
                    gates[unit] = sigmoid(gates[unit])
                for unit in range(hidden):
                    news[unit] = tanh(news[unit])
                for unit in range(hidden):
                    show[unit] = sigmoid(show[unit])
                for unit in range(hidden):
                    memory[unit] = forget[unit] * earlier[unit] + gates[unit] * news[unit]
                for unit in range(hidden):
                    state[unit] = show[unit] * tanh(memory[unit])


@summing_kernel
def _backward(
    all_gates: Array,
    recurrent: Array,
    lengths: Array,
    memories: Array,
    given: Array,
    carried: Array,
    slopes: Array,
) -> None:
    """Write the loss's slope at each gate's input. `given` has its slopes at the states.

    `recurrent` is (2, 4 * hidden, hidden), the transpose of what `_forward` takes.
    """
    hidden, of_state, of_memory = recurrent.shape[2], carried[0], carried[1]
    for side in range(2):
        for sentence, length in enumerate(lengths):
            carried[:] = 0
            for step in range(length):
                word = step if side else length - 1 - step
                gates, out = all_gates[sentence, word, side], slopes[sentence, word, side]
                forget, news, show = gates[hidden:], gates[2 * hidden :], gates[3 * hidden :]
                of_forget, of_news, of_show = out[hidden:], out[2 * hidden :], out[3 * hidden :]
                earlier, above = (
                    memories[sentence, word + 2 * side, side],
                    given[sentence, word, side],
                )
                memory = memories[sentence, word + 1, side]
                for unit in range(hidden):
                    shown, slope = tanh(memory[unit]), (of_state[unit] + above[unit]) * show[unit]
                    of_show[unit] = slope * shown * (_ONE - show[unit])
                    of_memory[unit] += slope * (_ONE - shown * shown)
                for unit in range(hidden):
                    slope, new = of_memory[unit] * gates[unit], news[unit]
                    out[unit] = slope * new * (_ONE - gates[unit])
                    of_news[unit] = slope * (_ONE - new * new)
                for unit in range(hidden):
                    of_memory[unit] = kept = of_memory[unit] * forget[unit]
                    of_forget[unit] = kept * earlier[unit] * (_ONE - forget[unit])
                of_state[:] = 0
                add_product(of_state, out, recurrent[side])
