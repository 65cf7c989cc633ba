"""`reordering=neural`: a network over a contextual source encoder and the target words.

Its first layer is a sum of one vector for the source span and one for each target word, so
decoding computes the first once a span and the others once a model.
"""

from __future__ import annotations

import torch
from torch import Tensor, nn

from hpbgpu.align.links import Bitext
from hpbgpu.core.arrays import Array
from hpbgpu.core.streaming.workspace import IN_MEMORY, Workspace
from hpbgpu.core.transfer import rows
from hpbgpu.neural.row_sums import row_sums
from hpbgpu.neural.words import Words, drop, read_both_ways, word_rows
from hpbgpu.reordering.network import OrientationNetwork, Spans
from hpbgpu.reordering.orientation.neural import LONGEST
from hpbgpu.settings.features import NeuralSettings
from hpbgpu.text.vocabulary import marked_in_blocks


class NeuralNetwork(OrientationNetwork):
    def __init__(
        self,
        source: tuple[Array, Array],
        target: tuple[Array, Array],
        embedding: int,
        hidden: int,
        dropout: float = 0.0,
    ) -> None:
        """`source` and `target` come from `word_rows`."""
        super().__init__(len(source[0]), len(target[0]))
        self.source, self.target = Words(*source, embedding), Words(*target, embedding)
        self.rightward, self.leftward = (
            nn.LSTM(embedding, hidden, batch_first=True) for _ in range(2)
        )
        self.source_roles = nn.Linear(2 * hidden + embedding, 4 * hidden)
        self.target_roles = nn.Linear(embedding, 4 * hidden, bias=False)
        self.lengths = nn.Parameter(torch.zeros(LONGEST + 1, hidden))
        self.output = nn.Linear(hidden, 6)
        self.dropout = dropout
        self.target_vectors: Tensor | None = None

    @classmethod
    def for_text(
        cls,
        bitext: Bitext,
        words: tuple[int, int],
        settings: NeuralSettings,
        space: Workspace = IN_MEMORY,
    ) -> NeuralNetwork:
        """Untrained, with the word classes of this text. `words` are the vocabularies' sizes."""
        source, target = (
            word_rows(marked_in_blocks(text, space).values, size, settings.classes)
            for text, size in zip(bitext, words, strict=False)
        )
        return cls(source, target, settings.embedding, settings.hidden, settings.dropout)

    def _drop(self, vectors: Tensor) -> Tensor:
        return drop(vectors, self.dropout) if self.training else vectors

    def encode(self, sentences: Tensor) -> Tensor:
        words = self._drop(self.source(sentences))
        states = self._drop(read_both_ways(self.rightward, self.leftward, sentences, words))
        return self.source_roles(torch.cat([states, words], 2)).view(*sentences.shape, 4, -1)

    def source_part(self, spans: Spans) -> Tensor:
        assert spans.context is not None
        return spans.context + row_sums(self.lengths, spans.length.clamp(max=LONGEST)[:, None])

    def precompute(self) -> Tensor:
        """Fix the target words' share of the first layer: (rows, 4 slots, hidden)."""
        self.target_vectors = self.target_roles(self.target.table()).unflatten(1, (4, -1))
        return self.target_vectors

    def forward(self, spans: Spans) -> Tensor:
        if self.target_vectors is not None:
            slots = 4 * rows(self.target.row, spans.target) + torch.arange(
                4, device=spans.target.device
            )
            target = nn.functional.embedding_bag(
                slots, self.target_vectors.flatten(0, 1), mode="sum"
            )
        elif spans.target.is_cpu and not (self.training and self.dropout):  # no mask for each span
            target = self.target.summed_products(spans.target, self.target_roles.weight)
        else:
            weight = self.target_roles.weight.view(4, -1, self.target_roles.in_features)
            target = self._drop(self.target(spans.target)).flatten(1) @ weight.transpose(
                1, 2
            ).flatten(0, 1)
        return self.output((self.source_part(spans) + target).relu()).view(-1, 2, 3)
