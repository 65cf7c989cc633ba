"""The log probabilities of token sequences under a network from transformers."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from torch import Tensor

from hpbgpu.core.arrays import Array, Ragged
from hpbgpu.core.transfer import Transfer, rows

Tokens = Sequence[Sequence[int]]

_TREE_NODES = 192  # attention over a tree costs their square
_LOGITS, _LEAST_TOKENS = 2**25, 256  # in a CPU's batch
_PAD = -100  # transformers leaves such labels out


class Network:
    """A list's translations share most of their beginnings. So a causal network reads them as a
    tree, in which each token attends to those on its path. One that misreads trees, as it takes
    its positions from elsewhere or has no attention, reads each sequence alone."""

    def __init__(self, module: Any, longest: int) -> None:
        self.module, self._nodes = module, min(_TREE_NODES, longest // 2)
        self._tokens = max(_LOGITS // len(module.get_input_embeddings().weight), _LEAST_TOKENS)
        self.looks_ahead = self.reads_trees = False
        if module.config.is_encoder_decoder:
            return
        probe, host = _padded([[1, 2, 3, 4, 5], [1, 2, 5, 3, 4], [2, 1, 4]]), Transfer("cpu")
        alone = self._each_alone(probe, host)
        self.looks_ahead = not np.isclose(alone[0, 0], alone[1, 0], 0, 1e-5)
        try:
            self.reads_trees = np.allclose(self._as_trees(probe, host), alone, 0, 1e-4)
        except (TypeError, ValueError, RuntimeError, IndexError, AssertionError):
            self.reads_trees = False
        # A window that slides would be lost under our mask.
        self.reads_trees &= (getattr(module.config, "sliding_window", 0) or longest) >= longest

    def continuing(self, sequences: Tokens, given: Array, transfer: Transfer) -> Array:
        """Of each sequence's tokens after its first `given`, which is at least 1."""
        order = np.array(sorted(range(len(sequences)), key=lambda row: list(sequences[row])))
        tokens = _padded(sequences)[order]
        found = (self._as_trees if self.reads_trees else self._each_alone)(tokens, transfer)
        return (found[np.argsort(order)] * (np.arange(1, tokens.shape[1]) >= given[:, None])).sum(1)

    def translating(
        self, sources: Tokens, targets: Tokens, owners: Array, transfer: Transfer
    ) -> Array:
        """Of each target, given the source that `owners` names. A batch encodes a source once."""
        given, labels, totals = _padded(sources), _padded(targets), np.zeros(len(targets))
        lengths = (labels != _PAD).sum(1)
        longest = np.zeros(len(sources), np.int64)
        np.maximum.at(longest, owners, np.maximum(lengths, (given != _PAD).sum(1)[owners]))
        order = np.lexsort((lengths, owners, longest[owners]))
        for batch in self._batches(order, longest[owners], transfer):
            used, which = np.unique(owners[batch], return_inverse=True)
            source, wanted = (transfer.upload(_cut(x)) for x in (given[used], labels[batch]))
            mask, index = (source != _PAD).long(), transfer.upload(which)
            states = self.module.get_encoder()(input_ids=source.clamp(min=0), attention_mask=mask)
            states.last_hidden_state = rows(states.last_hidden_state, index)
            logits = self.module(
                encoder_outputs=states,
                attention_mask=rows(mask, index),
                labels=wanted,
                use_cache=False,
            ).logits
            totals[batch] = transfer.download(_chosen(logits, wanted).sum(1))
        return totals

    def _each_alone(self, tokens: Array, transfer: Transfer) -> Array:
        """(sequences, longest - 1): the log probability of each token but the first."""
        found, lengths = np.zeros(tokens[:, 1:].shape), (tokens != _PAD).sum(1)
        for batch in self._batches(np.argsort(lengths, kind="stable"), lengths, transfer):
            some = transfer.upload(_cut(tokens[batch]))
            logits = self.module(input_ids=some[:, :-1].clamp(min=0), use_cache=False).logits
            found[batch, : some.shape[1] - 1] = transfer.download(_chosen(logits, some[:, 1:]))
        return found

    def _as_trees(self, tokens: Array, transfer: Transfer) -> Array:
        """The same, for sorted sequences. Neighbours share a tree, and each tree is a row."""
        inputs, wanted = np.where(tokens[:, 1:] != _PAD, tokens[:, :-1], _PAD), tokens[:, 1:]
        real = inputs != _PAD
        new = real & np.logical_or.accumulate(inputs != np.roll(inputs, 1, axis=0), axis=1)
        tree = np.unique(np.cumsum(new.sum(1)) // self._nodes, return_inverse=True)[1]
        firsts = np.flatnonzero(np.diff(tree, prepend=-1))
        new[firsts] = real[firsts]
        nodes = np.maximum.accumulate(new * (np.cumsum(new).reshape(new.shape) - 1), axis=0)
        nodes -= nodes[firsts, 0][tree, None]  # each token's place in its tree's row
        sizes, found = np.add.reduceat(new.sum(1), firsts), np.zeros(inputs.shape)
        for batch in self._batches(np.argsort(sizes, kind="stable"), sizes, transfer):
            batch, width = np.sort(batch), int(sizes[batch].max())
            sequence, depth = np.nonzero(real & np.isin(tree, batch)[:, None])
            row, node = np.searchsorted(batch, tree[sequence]), nodes[sequence, depth]
            words, places = np.zeros((2, len(batch), width), np.int64)
            words[row, node], places[row, node] = inputs[sequence, depth], depth
            own, above = np.nonzero(np.arange(inputs.shape[1]) <= depth[:, None])
            mask = np.full((len(batch), 1, width, width), -1e4, np.float32)  # it fits in float16
            mask[row[own], 0, node[own], nodes[sequence[own], above]] = 0
            logits = self.module(
                input_ids=transfer.upload(words),
                position_ids=transfer.upload(places),
                attention_mask=transfer.upload(mask),
                use_cache=False,
            ).logits
            at = tuple(map(transfer.upload, (row, node, wanted[sequence, depth])))
            chosen = logits[at].float() - logits.float().logsumexp(2)[at[:2]]
            found[sequence, depth] = transfer.download(chosen)
        return found

    def _batches(self, order: Array, lengths: Array, transfer: Transfer) -> Iterator[Array]:
        """`order` goes by rising length, so a batch has little padding."""
        most = self._tokens * transfer.scale
        while len(order):
            padded = lengths[order[:most]] * np.arange(1, len(order[:most]) + 1)
            batch, order = np.split(order, [max(int(np.sum(padded <= most)), 1)])
            yield batch


def _chosen(logits: Tensor, wanted: Tensor) -> Tensor:
    """0 for padding."""
    picked = logits.gather(2, wanted.clamp(min=0)[..., None])[..., 0].float()
    return (picked - logits.float().logsumexp(2)).masked_fill(wanted == _PAD, 0)


def _padded(sequences: Tokens) -> Array:
    text = Ragged.from_rows(sequences)
    matrix = np.full((text.rows, text.lengths.max()), _PAD, np.int64)
    matrix[np.arange(matrix.shape[1]) < text.lengths[:, None]] = text.values
    return matrix


def _cut(matrix: Array) -> Array:
    """Without the columns that are all padding."""
    return np.ascontiguousarray(matrix[:, : (matrix != _PAD).sum(1).max()])
