"""Training the tagger and parser on a treebank."""

from __future__ import annotations

import math
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import cross_entropy

from hpbgpu.core.arrays import Array
from hpbgpu.core.errors import HpbgpuError
from hpbgpu.core.parts import Part
from hpbgpu.core.progress import log, progress
from hpbgpu.core.transfer import torch_threads
from hpbgpu.preorder.analysis.conllu import Sentence
from hpbgpu.preorder.analysis.network import ParserNetwork
from hpbgpu.preorder.analysis.retokenise import moses_tokens, tree_over
from hpbgpu.preorder.analysis.settings import ParserSettings
from hpbgpu.preorder.analysis.spelling import CLUES, Speller, common_clues
from hpbgpu.text.limits import MOST_PIECE_TOKENS
from hpbgpu.text.vocabulary import END, RESERVED, UNKNOWN

_IGNORED = -100  # by `cross_entropy`
_HELD_OUT_EVERY, _MOST_HELD_OUT = 25, 400  # sentences
_FEWEST_STEPS = 10  # an epoch; a tiny treebank gets smaller batches
_RARITY = 1.0  # a clue seen n times is hidden with probability _RARITY / (_RARITY + n)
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
    """What `Analyser` loads."""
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

    with _steady(settings.seed):
        network = ParserNetwork(len(known), settings.embedding, settings.hidden, settings.dropout)
        trainer = Trainer(network, versions, settings, torch.device(device))
        weights, curve = trainer.fit(unseen or [both[0] for both in versions], checkpoint)
    parses = any(sentence.parsed for sentence in training)
    arrays = {name: tensor.numpy() for name, tensor in weights.items()}
    meta = {"beam": settings.beam, "parses": parses, "curve": curve}
    return Part.of(meta, clues=known.to_array(), **arrays)


@contextmanager
def _steady(seed: int) -> Iterator[None]:
    """On one thread, so that the weights don't depend on the machine's cores."""
    with torch_threads(1), torch.random.fork_rng(devices=[]):
        torch.manual_seed(seed)
        torch.set_flush_denormal(True)  # Adam's averages for rare clues fade into slow floats
        try:
            yield
        finally:
            torch.set_flush_denormal(False)


def _example(speller: Speller, sentence: Sentence, tokens: Sequence[str]) -> Example:
    tree = tree_over(sentence, tokens)
    if len(tokens) > MOST_PIECE_TOKENS:
        tree, tokens = tree.piece(0, MOST_PIECE_TOKENS), tokens[:MOST_PIECE_TOKENS]
    answers = np.column_stack([tree.tags, tree.heads + 1, tree.labels]).astype(np.int64)
    if not sentence.parsed:
        answers[:, 1:] = _IGNORED
    return Example(speller(tokens), answers)


class Trainer:
    def __init__(
        self,
        network: ParserNetwork,
        versions: Sequence[Sequence[Example]],
        settings: ParserSettings,
        device: torch.device,
    ) -> None:
        self.network, self.versions = network.to(device), versions
        self.settings, self.device = settings, device
        self._optimiser = torch.optim.Adam(
            network.parameters(), settings.learning_rate, (0.9, 0.95), fused=device.type != "meta"
        )
        words = sum(len(both[0].answers) for both in versions)
        self._epochs = min(settings.epochs, math.ceil(settings.words / words))
        self._batch_size = max(1, min(settings.batch_size, words // _FEWEST_STEPS))
        seen = np.concatenate([example.clues for both in versions for example in both])
        counts = np.bincount(seen.reshape(-1)) / len(versions[0])
        self._hiding = (_RARITY / (_RARITY + counts)).astype(np.float32)
        self._hiding[:RESERVED] = 0

    def fit(
        self, unseen: Sequence[Example], checkpoint: Path | None = None
    ) -> tuple[dict[str, Tensor], list[dict[str, float]]]:
        """The weights of the epoch that did best on `unseen`, and the learning curve."""
        state: dict[str, Any] = {"curve": [], "best": None, "waited": 0}
        if checkpoint and checkpoint.exists():
            state = torch.load(checkpoint, map_location="cpu", weights_only=True)
            self.network.load_state_dict(state["network"])
            self._optimiser.load_state_dict(state["optimiser"])
        curve: list[dict[str, float]] = state["curve"]
        while len(curve) < self._epochs and state["waited"] < self.settings.patience:
            if not np.isfinite(self._epoch(len(curve))):
                raise HpbgpuError("The parser's loss is not finite. Lower parser.learning_rate.")
            found = self._accuracies(unseen)
            state["waited"] += 1
            if all(sum(found.values()) > sum(earlier.values()) for earlier in curve):
                weights = self.network.state_dict().items()
                state |= {"best": {k: v.to("cpu", copy=True) for k, v in weights}, "waited": 0}
            curve.append(found)
            log.info(
                "epoch %d of %d: %.1f%% of held-out tags, %.1f%% of heads, %.1f%% of labels",
                *(len(curve), self._epochs, *found.values()),
            )
            if checkpoint:
                self._save(state, checkpoint)
        return state["best"], curve

    def step(self, batch: Sequence[Example], random: np.random.Generator) -> Tensor:
        """One update. Returns the loss, still on the device."""
        logits, answers = self._predict(batch, random)
        loss = sum(
            cross_entropy(scores, wanted, reduction="sum")
            for scores, wanted in zip(logits, answers, strict=True)
        ) / torch.tensor(self._batch_size)
        self._optimiser.zero_grad()
        loss.backward()
        self._optimiser.step()
        return loss.detach()

    def _epoch(self, epoch: int) -> float:
        random = np.random.default_rng([self.settings.seed, epoch])
        torch.manual_seed(int(random.integers(2**31)))
        self.network.train()
        picks = random.integers(len(self.versions[0]), size=len(self.versions))
        order = random.permutation(len(self.versions))
        batches = self._batches([self.versions[place][picks[place]] for place in order])
        total = torch.zeros((), device=self.device)
        shuffled = random.permutation(len(batches)).tolist()
        for number, batch in enumerate(progress(shuffled, f"epoch {epoch + 1}")):
            done = (epoch + (number + 0.5) / len(batches)) / self._epochs
            rate = self.settings.learning_rate * min(done / _WARM_UP, 1 - done)
            self._optimiser.param_groups[0]["lr"] = rate
            total += self.step(batches[batch], random)
        return float(total)

    def _batches(self, examples: Sequence[Example]) -> list[list[Example]]:
        """Sentences of like length, so that hardly any padding is read and none is masked."""
        batches: list[list[Example]] = [[]]
        for example in sorted(examples, key=lambda example: len(example.answers)):
            if len(batches[-1]) * len(example.answers) >= self._batch_size:
                batches.append([])
            batches[-1].append(example)
        return batches

    def _predict(
        self, batch: Sequence[Example], random: np.random.Generator | None = None
    ) -> tuple[list[Tensor], Tensor]:
        """The logits of tags, governors and labels, each (words, classes); (3, words) answers."""
        width = max(len(example.answers) for example in batch)
        clues = np.full((len(batch), width + 2, CLUES), END)
        wanted = np.full((len(batch), width, 3), _IGNORED)
        for row, example in enumerate(batch):
            clues[row, : len(example.clues)], wanted[row, : len(example.answers)] = example
        if random:
            clues[random.random(clues.shape, np.float32) < self._hiding[clues]] = UNKNOWN
        answers = torch.from_numpy(wanted).to(self.device)
        outputs = self.network(torch.from_numpy(clues).to(self.device))
        labels = self.network.labels(outputs, answers[:, :, 1].clamp(min=0))
        logits = [scores.flatten(0, 1) for scores in (outputs.tags, outputs.arcs, labels)]
        return logits, answers.flatten(0, 1).T

    @torch.no_grad()
    def _accuracies(self, examples: Sequence[Example]) -> dict[str, float]:
        """Percentages, with each word taking its best governor whether or not a tree results."""
        self.network.eval()
        right, asked = np.zeros(3), np.zeros(3)
        for batch in self._batches(examples):
            logits, answers = self._predict(batch)
            guesses = torch.stack([scores.argmax(1) for scores in logits])
            right += (guesses == answers).sum(1).cpu().numpy()
            asked += (answers != _IGNORED).sum(1).cpu().numpy()
        shares = (100 * right / asked.clip(1)).round(2).tolist()
        return dict(zip(("tags", "heads", "labels"), shares, strict=True))

    def _save(self, state: dict[str, Any], checkpoint: Path) -> None:
        state["network"] = self.network.state_dict()
        state["optimiser"] = self._optimiser.state_dict()
        with open(checkpoint.with_suffix(".draft"), "wb") as stream:
            torch.save(state, stream)
            stream.flush()
            os.fsync(stream.fileno())
        os.replace(stream.name, checkpoint)
