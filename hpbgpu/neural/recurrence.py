"""The steps of a bidirectional LSTM, and the layers around it, as kernels for a CPU."""

from __future__ import annotations

import numpy as np

from hpbgpu.core.arrays import Array
from hpbgpu.core.jit import Number, inline, summing_kernel
from hpbgpu.neural.lanes import LANES, add_scaled, load, store

_HALF, _SATURATED = np.float32(0.5), np.float32(4.97)
_ABOVE = tuple(map(np.float32, (135135, 17325, 378)))
_BELOW = tuple(map(np.float32, (135135, 62370, 3150, 28)))


def lstm(inputs: Array, recurrent: Array) -> Array:
    """States (words, 2 * hidden), from the inputs' share of the gates (words, 2, 4 * hidden).

    `recurrent` is (2, hidden, 4 * hidden). The gates are in PyTorch's order, and are overwritten.
    """
    words, hidden = len(inputs), recurrent.shape[1]
    states = np.empty((words, 2, hidden), np.float32)
    _run(inputs, recurrent, states, np.zeros((2, hidden), np.float32))
    return states.reshape(words, 2 * hidden)


def affine(inputs: Array, weights: Array, bias: Array) -> Array:
    """`inputs @ weights + bias`. BLAS would start threads, and round by the number of rows."""
    outputs = np.tile(bias, (len(inputs), 1))
    _add_products(outputs, inputs, np.ascontiguousarray(weights))
    return outputs


@inline
def tanh(value: Number) -> Number:
    """Lambert's continued fraction: within 1e-4, and it runs on vector units."""
    value = min(max(value, -_SATURATED), _SATURATED)
    square = value * value
    above = _ABOVE[0] + square * (_ABOVE[1] + square * (_ABOVE[2] + square))
    below = _BELOW[0] + square * (_BELOW[1] + square * (_BELOW[2] + square * _BELOW[3]))
    return value * above / below


@inline
def sigmoid(value: Number) -> Number:
    return _HALF + _HALF * tanh(_HALF * value)


@inline
def add_product(gates: Array, state: Array, weights: Array) -> None:
    """Add `state @ weights` to `gates`."""
    whole = len(gates) // LANES * LANES
    for first in range(0, whole, LANES):
        total = load(gates, first)
        for unit in range(len(state)):
            total = add_scaled(total, state[unit], load(weights[unit], first))
        store(gates, first, total)
    for unit in range(len(state) if whole < len(gates) else 0):
        rest, row = gates[whole:], weights[unit, whole:]
        for gate in range(len(rest)):
            rest[gate] += state[unit] * row[gate]


@summing_kernel
def _add_products(outputs: Array, inputs: Array, weights: Array) -> None:
    for row in range(len(outputs)):
        add_product(outputs[row], inputs[row], weights)


@summing_kernel
def _run(inputs: Array, recurrent: Array, states: Array, memories: Array) -> None:
    words, hidden = len(inputs), memories.shape[1]
    for side in range(2):
        memory, before = memories[side], 0
        for step in range(words):
            word = words - 1 - step if side else step
            gates, state = inputs[word, side], states[word, side]
            if step:
                add_product(gates, states[before, side], recurrent[side])
            forget, news, show = gates[hidden:], gates[2 * hidden :], gates[3 * hidden :]
            for unit in range(hidden):
                kept = sigmoid(forget[unit]) * memory[unit]
                memory[unit] = kept + sigmoid(gates[unit]) * tanh(news[unit])
            for unit in range(hidden):
                state[unit] = sigmoid(show[unit]) * tanh(memory[unit])
            before = word
