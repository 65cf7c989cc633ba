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


class Scores:
    """What a table of either kind holds of each node of a model's trie, in units."""

    def __init__(self, model: Ngrams, suffix: Array, workspace: Workspace) -> None:
        self._model, self._suffix, self._workspace = model, suffix, workspace
        self.trie, self._log_prob, self._backoff = _usable(model, workspace)
        self.flags = _flags(self.trie, suffix, workspace)
        self.reach = max(self.trie.deepest - 1, 1)

    def gains(self, here: slice) -> Array:
        listed = self._log_prob[here].astype(np.float64) + self._backoff[here]
        backed_off = (
            self._workspace.take(self._backoff, self.trie.parent[here]),
            self._workspace.take(self._log_prob, self._suffix[here]),
        )
        return _units(listed - backed_off[0] - backed_off[1])

    def guesses(self) -> Array:
        """(state nodes, 2) int32: what the unseen left and right neighbours should add."""
        trie, workspace = self.trie, self._workspace
        rest = rest_costs(self._model, self._suffix, workspace)
        guesses = workspace.zeros((int(trie.levels[self.reach + 1]), 2), np.int32)
        for depth in range(1, self.reach + 1):
            for here in workspace.blocks(trie.level(depth), NODE_BYTES):
                left = workspace.take(guesses, trie.parent[here])[:, 0] + _units(rest[here])
                # Gains charge back-off weights early; a likely next word will refund them.
                refund = -_units(self._backoff[here].astype(np.float64))
                right = workspace.take(guesses, self._suffix[here])[:, 1] + refund
                guesses[here] = np.column_stack([left, right])
        return guesses


def compile_table(model: Ngrams, workspace: Workspace = IN_MEMORY) -> NgramTable:
    trie = model.trie
    suffix, longer = suffixes(trie, workspace), slice(int(trie.levels[2]), trie.size)
    scores = Scores(model, suffix, workspace)

    def entries() -> Iterator[Array]:
        for here in workspace.blocks(longer, ENTRY_BYTES):
            payloads = scores.gains(here) << 32 | np.arange(here.start, here.stop) << 2
            keys = pack(trie.parent[here], trie.symbol[here])
            yield np.column_stack([keys, payloads | scores.flags[here]])

    pilots, slots = large_perfect_table(entries, longer.stop - longer.start, workspace)
    states = _states(scores, suffix, workspace)
    return NgramTable(pilots, slots, states, word_fragments(scores, states[:, -2:]))


def word_fragments(scores: Scores, guesses: Array) -> Array:
    """Each word as a fragment, with these guesses for the states of single words."""
    node, flags = np.arange(1, scores.trie.levels[2]), scores.flags[scores.trie.level(1)]
    left, right = (np.where(flags & side, node, 0) for side in (EXTENDS_LEFT, EXTENDS_RIGHT))
    closed = flags != EXTENDS_LEFT | EXTENDS_RIGHT
    score = scores.gains(scores.trie.level(1)) + guesses[left, 0] + guesses[right, 1]
    return np.stack([left << 1 | closed, right << 1 | closed, score], axis=1)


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


def _states(scores: Scores, suffix: Array, workspace: Workspace) -> Array:
    trie, reach, guesses = scores.trie, scores.reach, scores.guesses()
    states = workspace.zeros((len(guesses), 2 * reach + 2), np.int32)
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
            block_states[:, -2:] = guesses[here]
            states[here] = block_states
    return states


def _units(log_values: Array) -> Array:
    return np.rint(log_values / UNIT).astype(np.int64)
