"""From n-grams to the table that `table.py` describes, a block at a time."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from hpbgpu.core.arrays import Array
from hpbgpu.core.streaming.hash_table import ENTRY_BYTES, large_perfect_table
from hpbgpu.core.streaming.trie import first_symbols, suffixes
from hpbgpu.core.streaming.workspace import IN_MEMORY, Workspace
from hpbgpu.core.trie import Trie, pack
from hpbgpu.lm.estimate import NODE_BYTES
from hpbgpu.lm.ngrams import Ngrams
from hpbgpu.lm.rest import rest_costs
from hpbgpu.lm.table import EXTENDS_LEFT, EXTENDS_RIGHT, LOWEST_LOG, UNIT, NgramTable
from hpbgpu.text.vocabulary import BEGIN, END


def compile_table(model: Ngrams, workspace: Workspace = IN_MEMORY) -> NgramTable:
    trie = model.trie
    suffix, longer = suffixes(trie, workspace), slice(int(trie.levels[2]), trie.size)
    _, log_prob, backoff = _usable(model, workspace)
    flags = _flags(trie, suffix, workspace)

    def gains(here: slice) -> Array:
        listed = log_prob[here].astype(np.float64) + backoff[here]
        backed_off = (
            workspace.take(backoff, trie.parent[here]),
            workspace.take(log_prob, suffix[here]),
        )
        return _units(listed - backed_off[0] - backed_off[1])

    def entries() -> Iterator[Array]:
        for here in workspace.blocks(longer, ENTRY_BYTES):
            payloads = (gains(here) << 32) | (np.arange(here.start, here.stop) << 2) | flags[here]
            yield np.column_stack([pack(trie.parent[here], trie.symbol[here]), payloads])

    pilots, slots = large_perfect_table(entries, longer.stop - longer.start, workspace)
    states = _states(trie, suffix, rest_costs(model, suffix, workspace), backoff, workspace)

    node = np.arange(1, trie.levels[2])
    left = np.where(flags[node] & EXTENDS_LEFT, node, 0)
    right = np.where(flags[node] & EXTENDS_RIGHT, node, 0)
    closed = flags[node] != EXTENDS_LEFT | EXTENDS_RIGHT
    score = gains(trie.level(1)) + states[left, -2] + states[right, -1]
    words = np.stack([left << 1 | closed, right << 1 | closed, score], axis=1)
    return NgramTable(pilots, slots, states, words)


def _usable(model: Ngrams, workspace: Workspace) -> Ngrams:
    """The model with its values clipped, and zeros for those that no sentence can earn."""
    trie = model.trie
    log_prob, backoff = (workspace.zeros(trie.size, values.dtype) for values in model[1:])
    for here in workspace.blocks(trie.size, NODE_BYTES):
        log_prob[here] = np.clip(model.log_prob[here], LOWEST_LOG, -LOWEST_LOG)
    for here in workspace.blocks(slice(1, int(trie.levels[-2])), NODE_BYTES):
        clipped = np.clip(model.backoff[here], LOWEST_LOG, -LOWEST_LOG)
        backoff[here] = np.where(trie.symbol[here] == END, 0, clipped)
    log_prob[1 + BEGIN] = 0  # context only
    return Ngrams(trie, log_prob, backoff)


def _flags(trie: Trie, suffix: Array, workspace: Workspace) -> Array:
    left, right = workspace.zeros(trie.size, np.int8), workspace.zeros(trie.size, np.int8)
    for here in workspace.blocks(slice(int(trie.levels[2]), trie.size), NODE_BYTES):
        workspace.put(left, suffix[here], EXTENDS_LEFT)
        workspace.put(right, trie.parent[here], EXTENDS_RIGHT)
    first = first_symbols(trie, workspace)
    for here in workspace.blocks(trie.size, NODE_BYTES):
        left[here] = left[here] * (first[here] != BEGIN) | right[here] * (trie.symbol[here] != END)
    return left


def _states(trie: Trie, suffix: Array, rest: Array, backoff: Array, workspace: Workspace) -> Array:
    reach = max(trie.deepest - 1, 1)
    states = workspace.zeros((int(trie.levels[reach + 1]), 2 * reach + 2), np.int32)
    states[0, :-2] = -1
    for depth in range(1, reach + 1):
        for here in workspace.blocks(trie.level(depth), NODE_BYTES + 32 * reach):
            block_states, above = (
                workspace.take(states, suffix[here]),
                workspace.take(states, trie.parent[here]),
            )
            block_states[:, depth - 1] = np.arange(here.start, here.stop)
            block_states[:, reach:-2] = above[:, reach:-2]
            block_states[:, reach + depth - 1] = trie.symbol[here]
            block_states[:, -2] = above[:, -2] + _units(rest[here])
            # Gains charge back-off weights early; a likely next word will refund them.
            block_states[:, -1] = block_states[:, -1] - _units(backoff[here].astype(np.float64))
            states[here] = block_states
    return states


def _units(log_values: Array) -> Array:
    return np.rint(log_values / UNIT).astype(np.int64)
