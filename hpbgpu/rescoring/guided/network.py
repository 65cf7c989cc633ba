"""A Transformer over subwords, shaped to learn from little text in little time.

Attention fades with distance (Press et al. 2022). One head of each decoder layer learns from the
word links, and the last of those points into a lexicon that biases the output (Arthur et al. 2016).

The decoder reads a tree of prefixes for each sentence, given by each node's distance from its
ancestors. A plain sentence, an n-best list and a beam are all such trees.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple, cast

import torch
from torch import Tensor, nn
from torch.nn import functional

from hpbgpu.core.transfer import rows
from hpbgpu.text.vocabulary import BLANK

HEADS, TRANSLATIONS = 4, 4  # the lexicon has this many pieces for each source piece
_WIDENING = 2  # of the feed-forward layers
_SLOPES = 1.0, 0.25, 0.06, 0.015  # by head: what a step of distance takes from a score
# The encoder's first two heads look to one side each.
_LEFT_SLOPES, _RIGHT_SLOPES = (0.5, 2.0, 0.15, 0.02), (2.0, 0.5, 0.15, 0.02)


class Shape(NamedTuple):
    pieces: int
    hidden: int  # a multiple of 2 × HEADS
    encoder_layers: int
    decoder_layers: int


class Memory(NamedTuple):
    """Encoded sentences. Each tensor's first axis is the sentence."""

    keys: Tensor  # (sentences, layers, heads, tokens, size), already scaled
    values: Tensor
    mask: Tensor  # (sentences, 1, 1, tokens): 0, or -inf at padding
    translations: Tensor  # (sentences, 1, tokens × TRANSLATIONS): the lexicon's pieces
    strengths: Tensor  # (sentences, 1, tokens, TRANSLATIONS)


class Cache(NamedTuple):
    """The decoder's keys and values of a growing tree, whose newest nodes end at `used`."""

    nodes: Tensor  # (sentences, layers, 2, heads, room, size)
    used: int


def _matrix(blocks: int, hidden: int, gain: float = 1.0) -> nn.Parameter:
    """A stack of square blocks, which is how the optimiser treats it."""
    return nn.Parameter(torch.randn(blocks * hidden, hidden) * gain * hidden**-0.5)


def _dropout_mask(like: Tensor, share: float) -> Tensor:
    """Each random number gives eight entries a byte each: a CPU would spend a tenth of its time
    on drawing one for each."""
    draws = like.new_empty(like.numel() // 8, dtype=torch.int64).random_(-(2**63), None)
    dropped = round(256 * share)
    return (draws.view(torch.uint8) >= dropped).view_as(like).float().mul_(256 / (256 - dropped))


def _by_head(vectors: Tensor, parts: int) -> Tensor:
    """From (sentences, tokens, parts × hidden) to (sentences, parts, heads, tokens, size)."""
    return vectors.unflatten(2, (parts, HEADS, -1)).permute(0, 2, 3, 1, 4)


class Layer(nn.Module):
    """Self-attention, attention to the source if it `reads` one, and a feed-forward layer."""

    def __init__(self, hidden: int, reads: bool, dropout: float) -> None:
        super().__init__()
        self.norms = nn.ModuleList(nn.LayerNorm(hidden) for _ in range(2 + reads))
        self.attend, self.attended = _matrix(3, hidden, 0.7), _matrix(1, hidden, 0.3)
        if reads:
            self.read, self.was_read = _matrix(1, hidden, 0.7), _matrix(1, hidden, 0.5)
        self.widen, self.narrow = _matrix(_WIDENING, hidden), _matrix(_WIDENING, hidden, 0.3)
        self.dropout = dropout

    def _add(self, states: Tensor, inputs: Tensor, weights: Tensor) -> Tensor:
        if self.training and self.dropout:
            return torch.addcmul(states, inputs @ weights, _dropout_mask(states, self.dropout))
        return torch.addmm(states.flatten(0, 1), inputs.flatten(0, 1), weights).view_as(states)

    def within(self, states: Tensor, bias: Tensor, cache: Tensor | None = None) -> Tensor:
        """`cache` is (sentences, 2, heads, nodes, size), and its last nodes are filled here."""
        parts = _by_head(functional.linear(self.norms[0](states), self.attend), 3)
        queries, keys, values = parts.unbind(1)
        if cache is not None:
            cache[:, :, :, -states.shape[1] :] = parts[:, 1:]
            keys, values = cache.unbind(1)
        found = functional.scaled_dot_product_attention(queries, keys, values, bias)
        return self._add(states, found.transpose(1, 2).flatten(2), self.attended)

    def across(self, states: Tensor, memory: Memory, layer: int) -> tuple[Tensor, Tensor]:
        """With the first head's attention, (sentences, nodes, tokens)."""
        queries = _by_head(functional.linear(self.norms[2](states), self.read), 1).squeeze(1)
        attention = (queries @ memory.keys[:, layer].transpose(2, 3) + memory.mask).softmax(3)
        found = (attention @ memory.values[:, layer]).transpose(1, 2).flatten(2)
        return self._add(states, found, self.was_read), attention[:, 0]

    def feed_forward(self, states: Tensor) -> Tensor:
        wide = functional.linear(self.norms[1](states), self.widen).relu()
        return self._add(states, wide, self.narrow)


def _layers(stack: nn.ModuleList) -> Iterable[Layer]:
    return cast(Iterable[Layer], stack)


class Transformer(nn.Module):
    def __init__(self, shape: Shape, dropout: float = 0.0) -> None:
        super().__init__()
        pieces, hidden, encoder_layers, decoder_layers = self.shape = shape
        self.table = nn.Parameter(torch.randn(pieces, hidden) * 0.7 * hidden**-0.5)
        self.bias = nn.Parameter(torch.zeros(pieces))
        self.encoder = nn.ModuleList(Layer(hidden, False, dropout) for _ in range(encoder_layers))
        self.decoder = nn.ModuleList(Layer(hidden, True, dropout) for _ in range(decoder_layers))
        self.memory = _matrix(2 * decoder_layers, hidden, 0.7)
        self.norms = nn.ModuleList(nn.LayerNorm(hidden) for _ in range(2))
        self.trust = nn.Linear(hidden, 1)  # how far a state relies on the lexicon
        self.translations = nn.Buffer(torch.zeros(pieces, TRANSLATIONS, dtype=torch.int64))
        self.strengths = nn.Buffer(torch.zeros(pieces, TRANSLATIONS))
        slopes = torch.tensor([_SLOPES, _LEFT_SLOPES, _RIGHT_SLOPES])[..., None, None]
        self.slopes = nn.Buffer(slopes, persistent=False)
        self.dropout = dropout

    def matrices(self) -> list[nn.Parameter]:
        """The weights that are stacks of square blocks."""
        layers = (*self.encoder, *self.decoder)
        return [self.memory, *(own for layer in layers for own in layer.parameters(False))]

    def places(self, count: int) -> Tensor:
        """(count, hidden): a vector for each place in a sentence."""
        device, half = self.table.device, self.shape.hidden // 2
        rates = 1000 ** -torch.linspace(0, 1, half, device=device)
        angles = torch.arange(count, device=device)[:, None] * rates
        return torch.cat([angles.sin(), angles.cos()], 1) * 0.5

    def _embed(self, pieces: Tensor, places: Tensor) -> Tensor:
        vectors = torch.add(places, rows(self.table, pieces), alpha=self.shape.hidden**0.5)
        return vectors * _dropout_mask(vectors, self.dropout) if self.training else vectors

    def encode(self, sentences: Tensor) -> Memory:
        """`sentences` is (batch, tokens), with both marks, padded with 0."""
        ahead = steps_ahead(sentences.shape[1], sentences.device)
        mask = torch.where(sentences == BLANK, -torch.inf, 0.0)[:, None, None]
        bias = mask + torch.minimum(self.slopes[1] * ahead, self.slopes[2] * -ahead)
        states = self._embed(sentences, self.places(sentences.shape[1]))
        for layer in _layers(self.encoder):
            states = layer.feed_forward(layer.within(states, bias))
        both = functional.linear(self.norms[0](states), self.memory)
        keys, values = _by_head(both, 2 * len(self.decoder)).contiguous().chunk(2, 1)
        lexicon = rows(self.translations, sentences).flatten(1), rows(self.strengths, sentences)
        return Memory(
            keys * keys.shape[4] ** -0.5, values, mask, lexicon[0][:, None], lexicon[1][:, None]
        )

    def decode(
        self,
        memory: Memory,
        pieces: Tensor,
        places: Tensor,
        ahead: Tensor,
        cache: Cache | None = None,
    ) -> tuple[Tensor, list[Tensor]]:
        """The state after each node's piece, and each layer's attention for the next piece.

        `ahead` is (sentences, nodes, all nodes): minus the distance to each ancestor and to the
        node itself, and -inf elsewhere.
        """
        states, bias, attention = self._embed(pieces, places), self.slopes[0] * ahead[:, None], []
        for number, layer in enumerate(_layers(self.decoder)):
            kept = None if cache is None else cache.nodes[:, number, :, :, : cache.used]
            states, weights = layer.across(layer.within(states, bias, kept), memory, number)
            states = layer.feed_forward(states)
            attention.append(weights)
        return self.norms[1](states), attention

    def forward(self, memory: Memory, history: Tensor) -> tuple[Tensor, list[Tensor]]:
        """`decode` for one padded translation of each sentence."""
        ahead = steps_ahead(history.shape[1], history.device)
        ahead = ahead.masked_fill(ahead > 0, -torch.inf)[None]
        return self.decode(memory, history, self.places(history.shape[1]), ahead)

    def logits(
        self,
        memory: Memory,
        states: Tensor,
        attention: Tensor,
        among: tuple[Tensor, Tensor] | None = None,
    ) -> Tensor:
        """(sentences, nodes, pieces). `among` has the only pieces to score, and a term for each;
        `memory.translations` must then be places among those."""
        table: Tensor = self.table
        bias: Tensor = self.bias
        if among is not None:
            table, bias = rows(table, among[0]), rows(bias, among[0]) + among[1]
        logits = functional.linear(states.flatten(0, 1), table, bias)
        pointed = attention * (self.trust(states) + 4)
        bonus = (pointed[..., None] * memory.strengths).flatten(2).flatten(0, 1).to(logits.dtype)
        pieces = memory.translations.expand(-1, states.shape[1], -1).flatten(0, 1)
        return logits.scatter_add_(1, pieces, bonus).unflatten(0, states.shape[:2])


def steps_ahead(count: int, device: torch.device) -> Tensor:
    """(count, count): how far each column's place is after each row's."""
    places = torch.arange(count, device=device, dtype=torch.float32)
    return places - places[:, None]
