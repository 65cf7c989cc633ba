"""Source sentences as the Transformer reads them."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import chain
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from hpbgpu.core.arrays import Array, Ragged, offsets_of, ranges
from hpbgpu.core.transfer import Transfer, rows
from hpbgpu.neural.weights import pad
from hpbgpu.rescoring.guided.network import Memory, Transformer
from hpbgpu.rescoring.guided.pieces import Pieces
from hpbgpu.text.vocabulary import with_marks

_BLOCK_PIECES = 1_200  # times `Transfer.scale`


class Sources(NamedTuple):
    """One row a sentence."""

    pieces: Ragged  # with both marks
    tokens: Ragged  # each piece's token, where the start mark is token 0
    jumps: Ragged  # from `jump_posteriors`

    @classmethod
    def of(cls, pieces: Pieces, sentences: Sequence[Sequence[str]], jumps: Ragged) -> Sources:
        """A glossary's term is one token for the decoder, and the network reads all its words."""
        by_token = [
            getattr(token, "term", None) or (token,) for token in chain.from_iterable(sentences)
        ]
        words = pieces.of_words(list(chain.from_iterable(by_token)))
        tokens = Ragged(words.values, words.offsets[offsets_of(list(map(len, by_token)))])
        lengths = np.array(list(map(len, sentences)), np.int64)
        text = with_marks(Ragged(tokens.values, tokens.offsets[offsets_of(lengths)]))
        counts = np.ones(lengths.sum() + 2 * len(lengths), np.int64)  # of each token's pieces
        counts[ranges(offsets_of(lengths + 2)[:-1] + 1, lengths)] = tokens.lengths
        owners = np.repeat(ranges(np.zeros_like(lengths), lengths + 2), counts)
        return cls(text, Ragged(owners, text.offsets), jumps)

    def take(self, sentences: Array) -> Sources:
        return Sources(*(side.take(sentences) for side in self))

    def blocks(self, transfer: Transfer) -> Iterator[Array]:
        """Sentences of like length, as many at once as suit the device."""
        return like_sizes(self.pieces.lengths, _BLOCK_PIECES * transfer.scale)


class Encoded(NamedTuple):
    """A block of sentences on the device."""

    memory: Memory
    jumps: Tensor  # (sentences, pieces, pieces): the posterior of a jump from row to column

    @classmethod
    def of(cls, network: Transformer, sources: Sources, transfer: Transfer) -> Encoded:
        sentences, tokens = transfer.upload(np.stack([pad(side)[0] for side in sources[:2]]))
        sizes = sources.tokens.values[sources.tokens.offsets[1:] - 1] + 1
        layout = np.stack([sources.jumps.offsets[:-1], sizes])[..., None, None]
        first, size = transfer.upload(layout)
        cells = first + tokens[:, :, None] * size + tokens[:, None]
        return cls(network.encode(sentences), rows(transfer.upload(sources.jumps.values), cells))

    def take(self, sentences: Tensor) -> Encoded:
        memory = Memory._make(each.index_select(0, sentences) for each in self.memory)
        return Encoded(memory, self.jumps.index_select(0, sentences))

    def first_attention(self, nodes: int) -> Tensor:
        """Where a translation looks before its first piece: at the start mark."""
        attention = self.jumps.new_zeros(len(self.jumps), nodes, self.jumps.shape[1])
        attention[..., 0] = 1
        return attention

    def stray_jumps(self, before: Tensor, attention: Tensor) -> Tensor:
        """(sentences, nodes): the chance that the forest does not jump as the attention did."""
        return 1 - (torch.bmm(before, self.jumps) * attention).sum(2, dtype=torch.float32)


def like_sizes(sizes: Array, most: int) -> Iterator[Array]:
    """Groups of items, largest first. Each holds about `most` if padded, or else one item."""
    order, start = np.argsort(-sizes, kind="stable"), 0
    while start < len(order):
        end = start + max(most // int(sizes[order[start]]), 1)
        yield order[start:end]
        start = end


def of_nodes(values: Tensor, nodes: Tensor) -> Tensor:
    """From (sentences, nodes, n) values, those of each sentence's chosen nodes."""
    return values.gather(1, nodes[..., None].expand(-1, -1, values.shape[2]))
