"""The joint model's compiled scorer."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hpbgpu.core.arrays import Array, Ragged
from hpbgpu.core.halves import widened
from hpbgpu.core.hashing import MULTIPLIER, PILOT_MULTIPLIER
from hpbgpu.core.jit import Number, inline, summing_kernel
from hpbgpu.features.joint.layers import Layers
from hpbgpu.features.joint.symbols import (
    FIRST,
    FIRST_TOKEN,
    LAST,
    LAST_BUT_ONE,
    PASSED,
    PLACE,
    SECOND,
    SECOND_TOKEN,
    STRETCH,
    WORD,
)
from hpbgpu.search.contract import CELL, FIRST_CHILD, RULE, SECOND_CHILD
from hpbgpu.search.stack.contract import LABEL_BITS
from hpbgpu.text.vocabulary import BLANK, UNKNOWN

MEMO_BITS = 14  # a cell's candidates ask for the same few words, so a small table serves


class Work(NamedTuple):
    layers: Layers
    source: Array  # (tokens, hidden)
    symbols: Ragged
    stride: int
    paths: Array  # the stack's tokens by path and place; no rows for the chart
    keys: Array  # (2 ** MEMO_BITS,) int64
    known: Array  # (2 ** MEMO_BITS,) float32


@inline
def _log_prob(work: Work, word: Number, token: Number, last: Number, before: Number) -> Number:
    key = ((np.int64(word) << 32) + token) * MULTIPLIER
    key = ((key ^ (key >> 29)) + (np.int64(last) << 32) + before) * PILOT_MULTIPLIER
    slot = np.uint64(key) >> np.uint64(64 - MEMO_BITS)
    if work.keys[slot] != key:
        layers, source = work.layers, work.source[np.uint32(token)]
        one, two = layers.history[np.uint32(last), 0], layers.history[np.uint32(before), 1]
        weights, total = layers.output[np.uint32(word)], layers.output_bias[np.uint32(word)]
        for unit in range(len(source)):
            hidden = source[unit] + widened(one[unit]) + widened(two[unit])
            total += widened(weights[unit]) * (hidden if hidden > 0 else np.float32(0))
        work.keys[slot], work.known[slot] = key, total
    return work.known[slot]


@inline
def _append(state: Array, word: Number, token: Number) -> None:
    if state[FIRST] == BLANK:
        state[FIRST], state[FIRST_TOKEN] = word, token
    elif state[SECOND] == BLANK:
        state[SECOND], state[SECOND_TOKEN] = word, token
    state[LAST_BUT_ONE], state[LAST] = state[LAST], word


@inline
def _join(work: Work, state: Array, child: Array) -> Number:
    """Append a child. Its first two words get the history that they lacked."""
    first, second, last, change = child[FIRST], child[SECOND], state[LAST], np.float32(0)
    if last != BLANK:
        change += _log_prob(work, first, child[FIRST_TOKEN], last, state[LAST_BUT_ONE])
        change -= _log_prob(work, first, child[FIRST_TOKEN], BLANK, BLANK)
        if second != BLANK:
            change += _log_prob(work, second, child[SECOND_TOKEN], first, last)
            change -= _log_prob(work, second, child[SECOND_TOKEN], first, BLANK)
    _append(state, first, child[FIRST_TOKEN])
    if second != BLANK:
        _append(state, second, child[SECOND_TOKEN])
        state[LAST_BUT_ONE], state[LAST] = child[LAST_BUT_ONE], child[LAST]
    return change


@summing_kernel
def score_candidates(
    work: Work, candidates: Array, states: Array, values: Array, latest: Array
) -> None:
    """Add each candidate's log probability to `values`, and write its state to `latest`.

    `latest` must start as zeros.
    """
    symbols, offsets = work.symbols
    for number in range(len(candidates)):
        candidate, state, total = candidates[number], latest[number], np.float32(0)
        rule, cell = np.uint32(candidate[RULE]), np.uint32(candidate[CELL])
        one = states[np.uint32(candidate[FIRST_CHILD])]
        two = states[np.uint32(candidate[SECOND_CHILD])]
        start = cell // np.uint32(work.stride)
        state[STRETCH] = max(np.int64(cell) - np.int64(start) * work.stride - 1, 0)
        for row in range(np.uint64(offsets[rule]), np.uint64(offsets[rule + 1])):
            symbol = symbols[row]
            word, place, passed = symbol[WORD], symbol[PLACE], symbol[PASSED]
            if word < 0:
                child = one if word == -1 else two
                if child[FIRST] != BLANK:
                    total += _join(work, state, child)
            elif word < UNKNOWN:
                _append(state, word, 0)
            else:
                token = start + place + (passed & 1) * one[STRETCH] + (passed >> 1) * two[STRETCH]
                if len(work.paths):
                    token = work.paths[cell >> LABEL_BITS, place]
                total += _log_prob(work, word, token, state[LAST], state[LAST_BUT_ONE])
                _append(state, word, token)
        values[number, 0] += total
