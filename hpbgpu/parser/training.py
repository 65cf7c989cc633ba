"""Training the tagger and parser on a treebank."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import cross_entropy

from hpbgpu.core.arrays import Array
from hpbgpu.core.parts import Part
from hpbgpu.neural.fitting import Fitter, hiding_chances, repeatable
from hpbgpu.parser.conllu import Sentence
from hpbgpu.parser.network import ParserNetwork
from hpbgpu.parser.retokenise import moses_tokens, tree_over
from hpbgpu.parser.spelling import CLUES, Speller, common_clues
from hpbgpu.settings.preorder import ParserSettings
from hpbgpu.text.limits import MOST_SEGMENT_TOKENS
from hpbgpu.text.vocabulary import END, UNKNOWN, Vocabulary

_IGNORED = -100  # by `cross_entropy`
_HELD_OUT_EVERY, _MOST_HELD_OUT = 25, 400  # sentences
_FEWEST_STEPS = 10  # an epoch; a tiny treebank gets smaller batches
_VERSIONS = 2  # of each sentence
_RARITY, _BETAS = 1.0, (0.9, 0.95)
_WARM_UP = 0.04  # of all steps


class Example(NamedTuple):
    clues: Array  # (words + 2, CLUES)
    answers: Array  # (words, 3): tag, governor (0 is the root) and label


def held_out(sentences: int) -> range:
    """The sentences of a treebank that choose the best epoch, and are not trained on."""
    step = max(_HELD_OUT_EVERY, sentences // _MOST_HELD_OUT)
    return range(step - 1, sentences, step)


def train_parser(
    treebank: Sequence[Sentence],
    settings: ParserSettings,
    device: str = "cpu",
    checkpoint: Path | None = None,
) -> Part:
    """Train the network on a treebank, and return the part that `Analyser` loads."""
    known, make = parser_trainer(treebank, settings)
    with _steady(settings.seed, device):
        trainer = make(torch.device(device))
        curve = trainer.fit(checkpoint)
    filled = [sentence for sentence in treebank if sentence.words]
    apart = held_out(len(filled))
    parses = any(sentence.parsed for place, sentence in enumerate(filled) if place not in apart)
    arrays = {name: tensor.cpu().numpy() for name, tensor in trainer.network.state_dict().items()}
    meta = {"beam": settings.beam, "parses": parses, "curve": curve}
    return Part.of(meta, clues=known.to_array(), **arrays)


def parser_trainer(
    treebank: Sequence[Sentence], settings: ParserSettings
) -> tuple[Vocabulary, Callable[[torch.device], Trainer]]:
    """The clues that the network knows, and what makes it and its trainer on a device."""
    treebank = [sentence for sentence in treebank if sentence.words]
    apart = held_out(len(treebank))
    training = [sentence for place, sentence in enumerate(treebank) if place not in apart]
    # Each sentence comes as the treebank cuts it, and as a translation corpus would.
    cuts = [(sentence.words, moses_tokens(sentence)) for sentence in training]
    known = common_clues(
        word for words, tokens in cuts for word in (*words, *sorted(set(tokens) - set(words)))
    )
    speller = Speller(known)
    versions = [
        [_example(speller, sentence, tokens or both[0]) for tokens in both]
        for sentence, both in zip(training, cuts, strict=True)
    ]
    unseen = [_example(speller, treebank[place], treebank[place].words) for place in apart]

    def make(device: torch.device) -> Trainer:
        network = ParserNetwork(len(known), settings.embedding, settings.hidden, settings.dropout)
        return Trainer(
            network, versions, unseen or [both[0] for both in versions], settings, device
        )

    return known, make


@contextmanager
def _steady(seed: int, device: str) -> Iterator[None]:
    """Seed PyTorch and use one thread, so that the weights don't depend on the machine's cores."""
    with repeatable(seed, device):
        torch.set_flush_denormal(True)  # Adam's averages for rare clues fade into slow floats
        try:
            yield
        finally:
            torch.set_flush_denormal(False)


def _example(speller: Speller, sentence: Sentence, tokens: Sequence[str]) -> Example:
    tree = tree_over(sentence, tokens)
    if len(tokens) > MOST_SEGMENT_TOKENS:
        tree, tokens = tree.piece(0, MOST_SEGMENT_TOKENS), tokens[:MOST_SEGMENT_TOKENS]
    answers = np.column_stack([tree.tags, tree.heads + 1, tree.labels]).astype(np.int64)
    if not sentence.parsed:
        answers[:, 1:] = _IGNORED
    return Example(speller(tokens), answers)


@dataclass
class _Schedule:
    epochs: int
    batch_size: int
    learning_rate: float
    patience: int
    seed: int
    epsilon: float = 1e-8
    weight_decay: float = 0.0


class Trainer(Fitter[Example]):
    """A minibatch is an `Example` with a first axis of sentences."""

    def __init__(
        self,
        network: ParserNetwork,
        versions: Sequence[Sequence[Example]],
        unseen: Sequence[Example],
        settings: ParserSettings,
        device: torch.device,
    ) -> None:
        words = sum(len(both[0].answers) for both in versions)
        epochs = min(settings.epochs, math.ceil(settings.words / words))
        size = max(1, min(settings.batch_size, words // _FEWEST_STEPS))
        schedule = _Schedule(epochs, size, settings.learning_rate, settings.patience, settings.seed)
        super().__init__(network, schedule, device)
        self._optimiser.param_groups[0]["betas"] = _BETAS
        self.network, self._unseen = network, unseen
        self._examples = [example for both in versions for example in both]
        seen = np.concatenate([example.clues for example in self._examples])
        self._hiding = hiding_chances(np.bincount(seen.reshape(-1)) / _VERSIONS, _RARITY)

    def rate(self, epoch: int, step: int, steps: int) -> float:
        done = (epoch + (step + 0.5) / steps) / self._settings.epochs
        return min(done / _WARM_UP, 1 - done)

    def epoch_groups(self, random: np.random.Generator) -> list[Array]:
        picks = random.integers(_VERSIONS, size=len(self._examples) // _VERSIONS)
        order = random.permutation(len(picks))
        return self._groups(self._examples, (_VERSIONS * order + picks[order]).tolist())

    def training_batch(self, sentences: Array, random: np.random.Generator) -> Example:
        batch = _padded([self._examples[place] for place in sentences])
        chances = self._hiding[batch.clues]
        batch.clues[random.random(chances.shape, np.float32) < chances] = UNKNOWN
        return batch

    def loss(self, batch: Example) -> Tensor:
        """The summed loss over the nominal batch size, so a word weighs the same in any batch."""
        tags, heads, labels = (
            cross_entropy(logits, answers, reduction="sum")
            for logits, answers in zip(*self._predict(batch), strict=True)
        )
        return (tags + heads + labels) / self._settings.batch_size

    @torch.no_grad()
    def held_out_losses(self) -> dict[str, float]:
        """Error rates, with each word taking its best governor whether or not a tree results."""
        self.network.eval()
        right, asked = np.zeros(3), np.zeros(3)
        for group in self._groups(self._unseen, range(len(self._unseen))):
            logits, answers = self._predict(_padded([self._unseen[place] for place in group]))
            guesses = torch.stack([scores.argmax(1) for scores in logits])
            right += (guesses == answers).sum(1).cpu().numpy()
            asked += (answers != _IGNORED).sum(1).cpu().numpy()
        rates = ((asked - right) / asked.clip(1)).tolist()
        return dict(zip(("wrong_tags", "wrong_heads", "wrong_labels"), rates, strict=True))

    def _groups(self, examples: Sequence[Example], places: Sequence[int]) -> list[Array]:
        """Sentences of like length, so that hardly any padding is read and none is masked."""
        groups: list[list[int]] = [[]]
        for place in sorted(places, key=lambda place: len(examples[place].answers)):
            if len(groups[-1]) * len(examples[place].answers) >= self._settings.batch_size:
                groups.append([])
            groups[-1].append(place)
        return list(map(np.array, groups))

    def _predict(self, batch: Example) -> tuple[list[Tensor], Tensor]:
        """The logits of tags, governors and labels, each (words, classes); (3, words) answers."""
        clues, answers = map(self.upload, batch)
        outputs = self.network(clues)
        labels = self.network.labels(outputs, answers[:, :, 1].clamp(min=0))
        logits = [scores.flatten(0, 1) for scores in (outputs.tags, outputs.arcs, labels)]
        return logits, answers.flatten(0, 1).T


def _padded(examples: Sequence[Example]) -> Example:
    width = max(len(example.answers) for example in examples)
    clues = np.full((len(examples), width + 2, CLUES), END)
    answers = np.full((len(examples), width, 3), _IGNORED)
    for row, example in enumerate(examples):
        clues[row, : len(example.clues)], answers[row, : len(example.answers)] = example
    return Example(clues, answers)
