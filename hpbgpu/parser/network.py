"""The network that scores tags, arcs and labels. `scoring.py` is its twin for the CPU."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from hpbgpu.core.arrays import Array
from hpbgpu.core.transfer import Transfer, upload
from hpbgpu.parser.scoring import Scores, role_sizes
from hpbgpu.parser.spelling import CLUES, distance_classes
from hpbgpu.parser.trees import LABELS, TAGS


class Outputs(NamedTuple):
    """Logits. Index 0 of a governor's axis is the root."""

    tags: Tensor  # (sentences, words, TAGS)
    arcs: Tensor  # (sentences, words, 1 + words)
    dependents: Tensor  # (sentences, words, size): a word's share in the label of its arc
    governors: Tensor  # (sentences, 1 + words, size)


class ParserNetwork(nn.Module):
    """Two bidirectional LSTM layers. Tags are read from the first, and arcs from both."""

    def __init__(self, clues: int, embedding: int, hidden: int, dropout: float = 0.0) -> None:
        super().__init__()
        self.dropout = dropout
        self.sizes = role_sizes(hidden)
        arc, _, label, _, _ = self.sizes
        self.embedding = nn.EmbeddingBag(clues, embedding, mode="sum")
        self.lower = nn.LSTM(embedding, hidden, batch_first=True, bidirectional=True)
        self.upper = nn.LSTM(2 * hidden, hidden, batch_first=True, bidirectional=True)
        self.tag = nn.Linear(2 * hidden, len(TAGS))
        self.roles = nn.Linear(2 * hidden, sum(self.sizes))
        self.arc = nn.Linear(arc, arc)
        self.label = nn.Linear(label, len(LABELS))
        nn.init.normal_(self.embedding.weight, std=0.05)
        nn.init.zeros_(self.arc.weight)

    def forward(self, clues: Tensor) -> Outputs:
        """From (sentences, words + 2, CLUES) ids."""
        words = self.embedding(clues.reshape(-1, CLUES)).reshape(*clues.shape[:2], -1)
        lower = self._dropped(self.lower(self._dropped(words))[0])
        states = (lower + self._dropped(self.upper(lower)[0]))[:, :-1]
        seeking, offering, dependents, governors, lengths = self.roles(states).split(self.sizes, 2)
        arcs = self.arc(seeking[:, 1:].relu()) @ offering.relu().transpose(1, 2)
        classes = upload(distance_classes(arcs.shape[1]), arcs.device)
        arcs = arcs + lengths[:, 1:].gather(2, classes.expand_as(arcs))
        return Outputs(self.tag(lower[:, 1:-1]), arcs, dependents[:, 1:], governors)

    def labels(self, outputs: Outputs, governors: Tensor) -> Tensor:
        """Logits of each word's label under its governor, (sentences, words, LABELS)."""
        chosen = outputs.governors.gather(1, governors[:, :, None].expand_as(outputs.dependents))
        return self.label((outputs.dependents + chosen).relu())

    def _dropped(self, states: Tensor) -> Tensor:
        """A sentence loses the same units at every word, which takes far fewer random numbers."""
        kept = states.new_ones(len(states), 1, states.shape[2])
        return states * functional.dropout(kept, self.dropout, self.training)


class TensorScorer:
    """`scoring.CompiledScorer` on any device. Sentences of one length share a call, unpadded."""

    def __init__(self, weights: dict[str, Array], sizes: tuple[int, int, int], device: str) -> None:
        with torch.random.fork_rng(devices=[]):  # leave the caller's random numbers alone
            network = ParserNetwork(*sizes)
        network.load_state_dict({name: torch.from_numpy(array) for name, array in weights.items()})
        self._transfer = Transfer(device)
        self._network = self._transfer.resident(ParserNetwork, network.eval().to)

    def tags(self, sentences: list[Array]) -> list[Array]:
        return [scores.tags for scores in self.scores(sentences)]

    def scores(self, sentences: list[Array]) -> list[Scores]:
        lengths, found = np.array(list(map(len, sentences))), dict[int, Scores]()
        for length in np.unique(lengths):
            rows = np.flatnonzero(lengths == length).tolist()
            clues = torch.from_numpy(np.stack([sentences[row] for row in rows]))
            with self._transfer.batch():
                outputs = self._network(clues.to(self._transfer.device))
                found.update(
                    zip(rows, map(Scores, *(t.cpu().numpy() for t in outputs)), strict=True)
                )
        return [found[row] for row in range(len(sentences))]
