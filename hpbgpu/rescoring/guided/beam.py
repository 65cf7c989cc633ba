"""Beam search with the Transformer, for a block of sentences at once.

All states stay on the device, and a step uploads nothing. Keys and values are never reordered:
each step appends its hypotheses to a tree, and each hypothesis knows its ancestors. The host asks
only now and then which sentences are done, and follows the back pointers at the end.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from hpbgpu.core.arrays import Array, Ragged, ranges
from hpbgpu.core.transfer import Transfer
from hpbgpu.rescoring.guided.guide import Posteriors
from hpbgpu.rescoring.guided.network import HEADS, Cache, Transformer
from hpbgpu.rescoring.guided.reading import Encoded, of_nodes
from hpbgpu.text.vocabulary import BEGIN, END, UNKNOWN

_NEVER = -1e4  # natural logs, as are all scores here
_HOPELESS = 3.0  # a sentence is done once its open hypotheses are so far behind a finished one
_STEPS_A_LOOK = 4  # on a GPU, where each look waits for the device
_DONE_SHARE = 0.2  # of a block's sentences, at which the others go on without them


class Weights(NamedTuple):
    """Beside the network's log probability, whose weight is 1."""

    posteriors: Array  # by order
    piece: float
    jump: float


class Limits(NamedTuple):
    """For each sentence."""

    shortest: Array  # pieces, without marks
    longest: Array
    has_unknown: Array  # whether it may get the piece `UNKNOWN`


class _Guide(NamedTuple):
    """Each sentence's n-grams, (sentences, 1, n). The first is empty, and always matches."""

    prefixes: Tensor
    pieces: Tensor
    counts: Tensor  # expected
    weights: Tensor
    shortest: Tensor  # (sentences, 1)
    longest: Tensor


class _State(NamedTuple):
    """Each tensor starts with the axes (sentences, beam)."""

    pieces: Tensor  # the last
    scores: Tensor
    ahead: Tensor  # as `Transformer.decode` takes it, for all earlier steps' nodes
    attention: Tensor  # for the last piece
    matched: Tensor  # bool: the guide's n-grams that the hypothesis ends in
    left: Tensor  # of each one's expected count, after the hypothesis's own uses
    best: Tensor  # (sentences, 1): the best finished score; inf once the sentence is done


class _Step(NamedTuple):
    """Each is (sentences, beam)."""

    ending: Tensor  # the score of each hypothesis, if it ended instead of this step
    parents: Tensor
    pieces: Tensor


class Beam:
    def __init__(
        self, network: Transformer, width: int, weights: Weights, transfer: Transfer
    ) -> None:
        self._network, self._weights, self._transfer = network, weights, transfer
        self._width = min(width, network.shape.pieces)
        on_itself = np.where(np.eye(self._width), 0, -np.inf).astype(np.float32)
        self._on_itself = transfer.upload(on_itself)

    def search(
        self, encoded: Encoded, posteriors: Posteriors | None, sentences: Array, limits: Limits
    ) -> tuple[Ragged, Array]:
        """Translations without marks, and each one's row of the block: by row, then best first.

        `sentences` are the rows' numbers in `posteriors`. With none, the network decodes alone.
        """
        guide = self._guide(posteriors, sentences, limits)
        state, most = self._start(encoded, guide), int(limits.longest.max()) + 1
        shape, transfer = self._network.shape, self._transfer
        size = (
            len(sentences),
            shape.decoder_layers,
            2,
            HEADS,
            most * self._width,
            shape.hidden // HEADS,
        )
        nodes, places = encoded.memory.values.new_empty(size), self._network.places(most)
        alive, rows, steps = np.arange(len(sentences)), [], []
        every = min(transfer.scale, _STEPS_A_LOOK)  # a CPU's scale is 1
        for length in range(most):
            cache = Cache(nodes, (length + 1) * self._width)
            state, step = self._step(encoded, guide, state, cache, places[length], length)
            rows.append(alive)
            steps.append(step)
            if length < limits.shortest[alive].min() or length % every:
                continue
            going = np.flatnonzero(transfer.download(state.best)[:, 0] < np.inf)
            if not len(going):
                break
            if len(going) <= (1 - _DONE_SHARE) * len(alive):
                alive, kept = alive[going], transfer.upload(going)
                guide = _Guide._make(each.index_select(0, kept) for each in guide)
                state = _State._make(each.index_select(0, kept) for each in state)
                encoded, used = (
                    encoded.take(kept),
                    nodes[..., : cache.used, :].index_select(0, kept),
                )
                nodes = nodes[: len(going)]
                nodes[..., : cache.used, :] = used
        columns = torch.stack([torch.cat(column).float() for column in zip(*steps, strict=True)])
        return _best_paths(transfer.download(columns), rows)

    def _guide(self, posteriors: Posteriors | None, sentences: Array, limits: Limits) -> _Guide:
        """Column 1 bans `UNKNOWN`, and the n-grams follow."""
        counts = np.diff(posteriors.offsets)[sentences] if posteriors else np.zeros(1, np.int64)
        links = np.zeros((2, len(sentences), 1, 2 + counts.max()), np.int64)
        gains = np.zeros(links.shape, np.float32)  # counts, then weights
        links[1, :, 0, 1], gains[0, :, 0, 1] = UNKNOWN, ~limits.has_unknown
        gains[1, :, 0, 1] = _NEVER
        if posteriors:
            firsts = posteriors.offsets[sentences]
            ngrams, row = ranges(firsts, counts), np.repeat(np.arange(len(counts)), counts)
            column, prefixes = ngrams - firsts[row] + 2, posteriors.prefixes[ngrams]
            links[0, row, 0, column] = np.where(prefixes < 0, 0, prefixes - firsts[row] + 2)
            links[1, row, 0, column] = posteriors.pieces[ngrams]
            gains[0, row, 0, column] = posteriors.counts[ngrams]
            gains[1, row, 0, column] = self._weights.posteriors[posteriors.orders[ngrams]]
        pairs = links, gains, np.stack(limits[:2])[..., None]
        return _Guide(*(each for pair in pairs for each in self._transfer.upload(pair).unbind()))

    def _start(self, encoded: Encoded, guide: _Guide) -> _State:
        count, width = len(guide.counts), self._width
        matched = (guide.pieces == BEGIN).repeat(1, width, 1)
        matched[..., 0] = True
        return _State(
            guide.pieces.new_full((count, width), BEGIN),
            self._on_itself[0].expand(count, -1),  # the hypotheses are equal, so one is enough
            guide.counts.new_empty(count, width, 0),
            encoded.first_attention(width),
            matched,
            guide.counts.expand(-1, width, -1),
            guide.counts.new_full((count, 1), -torch.inf),
        )

    def _step(
        self,
        encoded: Encoded,
        guide: _Guide,
        state: _State,
        cache: Cache,
        place: Tensor,
        length: int,
    ) -> tuple[_State, _Step]:
        """Extend hypotheses of `length` pieces."""
        network, width, weights = self._network, self._width, self._weights
        ahead = torch.cat([state.ahead - 1, self._on_itself.expand(len(state.ahead), -1, -1)], 2)
        states, (*_, attention) = network.decode(encoded.memory, state.pieces, place, ahead, cache)
        gains = network.logits(encoded.memory, states, attention).log_softmax(2, torch.float32)
        waiting = state.matched.gather(2, guide.prefixes.expand_as(state.matched))
        earned = waiting * state.left.clamp(0, 1) * guide.weights
        gains.scatter_add_(2, guide.pieces.expand_as(waiting), earned)
        strays = encoded.stray_jumps(state.attention, attention)
        scores = torch.add(state.scores + weights.piece, strays, alpha=weights.jump)

        may_end = (guide.shortest <= length) & (state.best < torch.inf)
        ending = torch.where(may_end, scores + gains[..., END], -torch.inf)
        gains[..., : END + 1] = -torch.inf
        gains, pieces = gains.topk(width)
        scores, chosen = (scores[..., None] + gains).flatten(1).topk(width)
        parents, pieces = chosen // width, pieces.flatten(1).gather(1, chosen)

        best = torch.maximum(state.best, ending.amax(1, keepdim=True))
        is_done = (scores[:, :1] < best - _HOPELESS) | (guide.longest <= length)
        matched = of_nodes(waiting, parents) & (guide.pieces == pieces[..., None])
        matched[..., 0] = True
        ahead, attention = of_nodes(ahead, parents), of_nodes(attention, parents)
        left = of_nodes(state.left, parents) - matched.float()
        best = best.masked_fill(is_done, torch.inf)
        following = _State(pieces, scores, ahead, attention, matched, left, best)
        return following, _Step(ending, parents, pieces)


def _best_paths(columns: Array, rows: list[Array]) -> tuple[Ragged, Array]:
    """`columns` has the fields of all steps in a row, and `rows` each step's sentences."""
    count, width = len(rows[0]), columns.shape[2]
    table = np.full((3, count, len(rows), width), -np.inf)
    table[:, np.concatenate(rows), np.repeat(np.arange(len(rows)), list(map(len, rows)))] = columns
    ending = table[0].reshape(count, -1)
    best = np.argsort(-ending, axis=1, kind="stable")[:, :width]
    row, rank = np.nonzero(np.take_along_axis(ending, best, 1) > _NEVER / 2)
    lengths, hypothesis = np.divmod(best[row, rank], width)
    found = Ragged.from_lengths(np.empty(lengths.sum(), np.int32), lengths)
    for step in reversed(range(lengths.max(initial=0))):
        on = np.flatnonzero(lengths > step)
        hypothesis[on], found.values[found.offsets[on] + step] = table[
            1:, row[on], step, hypothesis[on]
        ]
    return found, row
