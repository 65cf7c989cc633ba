"""The neural rival: a small Transformer that trains for a given CPU time, on one thread.

python -m benchmarks.transformer CORPUS de en --seconds 450
"""

from __future__ import annotations

import argparse
import io
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import sentencepiece
import torch
from sacrebleu import corpus_bleu
from torch import Tensor, nn
from torch.nn.utils.rnn import pad_sequence

from hpbgpu.corpus.files import ParallelText, read_parallel
from hpbgpu.neural.fitting import by_rough_length, repeatable, split_groups

PAD, UNKNOWN, BEGIN, END = range(4)
_LONGEST, _WARM_UP, _BEAM = 512, 0.1, 5


class Transformer(nn.Module):
    """Its layers normalise first, and one table embeds both languages and scores the output."""

    def __init__(self, vocabulary_size: int, size: int, layers: int, dropout: float) -> None:
        super().__init__()
        self.pieces, self.drop = nn.Embedding(vocabulary_size, size), nn.Dropout(dropout)
        nn.init.normal_(self.pieces.weight, std=size**-0.5)
        angles = torch.arange(_LONGEST)[:, None] / 10_000 ** torch.linspace(0, 1, size // 2)
        self.places = torch.cat([angles.sin(), angles.cos()], 1)
        shape = size, 4, 4 * size, dropout
        encoding = nn.TransformerEncoderLayer(*shape, batch_first=True, norm_first=True)
        decoding = nn.TransformerDecoderLayer(*shape, batch_first=True, norm_first=True)
        # Dropout inside the blocks would cost a CPU a quarter of its epochs.
        encoding.dropout.p = decoding.dropout.p = 0
        for attention in (encoding.self_attn, decoding.self_attn, decoding.multihead_attn):
            attention.dropout = 0
        self.encoder = nn.TransformerEncoder(encoding, layers, nn.LayerNorm(size), False)
        self.decoder = nn.TransformerDecoder(decoding, layers, nn.LayerNorm(size))
        for weights in (*self.encoder.parameters(), *self.decoder.parameters()):
            if weights.dim() > 1:  # the layers are copies of one
                nn.init.xavier_uniform_(weights)

    def _embed(self, text: Tensor) -> Tensor:
        scale = self.pieces.embedding_dim**0.5
        return self.drop(self.pieces(text) * scale + self.places[: text.shape[1]])

    def encode(self, source: Tensor) -> Tensor:
        return self.encoder(self._embed(source), src_key_padding_mask=source == PAD)

    def decode(self, source: Tensor, memory: Tensor, history: Tensor) -> Tensor:
        causal = nn.Transformer.generate_square_subsequent_mask(history.shape[1])
        masks = {"tgt_is_causal": True, "memory_key_padding_mask": source == PAD}
        return self.decoder(self._embed(history), memory, causal, **masks)

    def logits(self, states: Tensor) -> Tensor:
        return states @ self.pieces.weight.T


def learn_subwords(train: ParallelText, count: int) -> sentencepiece.SentencePieceProcessor:
    model = io.BytesIO()
    sentencepiece.SentencePieceTrainer.train(
        sentence_iterator=iter([*train.source, *train.targets[0]]),
        model_writer=model,
        model_type="bpe",
        vocab_size=count,
        character_coverage=0.9999,
        normalization_rule_name="identity",
        num_threads=1,
        minloglevel=2,
        pad_id=PAD,
        unk_id=UNKNOWN,
        bos_id=BEGIN,
        eos_id=END,
    )
    return sentencepiece.SentencePieceProcessor(model_proto=model.getvalue())


def encoded(subwords: sentencepiece.SentencePieceProcessor, lines: list[str]) -> list[Tensor]:
    rows = subwords.encode(lines, num_threads=1)
    return [torch.tensor([BEGIN, *row[: _LONGEST // 2 - 2], END]) for row in rows]


def _padded(text: list[Tensor], rows: np.ndarray) -> Tensor:
    return pad_sequence([text[row] for row in rows], batch_first=True)


def _minibatches(lengths: np.ndarray, size: int) -> Iterator[np.ndarray]:
    random, every = np.random.default_rng(1), np.arange(len(lengths))
    while True:
        groups = split_groups(by_rough_length(every, lengths, random), lengths, size)
        yield from (groups[number] for number in random.permutation(len(groups)))


def fit(model: Transformer, sides: list[list[Tensor]], rate: float, until: float) -> float:
    """The rate rises and then falls to 0 at the process time `until`. Returns the epochs."""
    optimiser = torch.optim.AdamW(model.parameters(), rate, (0.9, 0.98), fused=True)
    lengths, start, seen = np.array(list(map(len, sides[1]))), time.process_time(), 0
    for rows in _minibatches(lengths, 1000):
        if (done := (time.process_time() - start) / (until - start)) >= 1:
            break
        optimiser.param_groups[0]["lr"] = rate * min(done / _WARM_UP, (1 - done) / (1 - _WARM_UP))
        source, target = (_padded(side, rows) for side in sides)
        states, real = model.decode(source, model.encode(source), target[:, :-1]), target[:, 1:] > 0
        logits, wanted = model.logits(states[real]), target[:, 1:][real]
        optimiser.zero_grad()
        nn.functional.cross_entropy(logits, wanted, label_smoothing=0.1).backward()
        nn.utils.clip_grad_norm_(model.parameters(), 1.0)
        optimiser.step()
        seen += len(rows)
    return seen / len(lengths)


@torch.no_grad()
def beam_search(model: Transformer, source: Tensor) -> list[list[int]]:
    """For each padded sentence, the finished translation with the best mean log probability."""
    best, found = torch.full((len(source),), -torch.inf), [list[int]() for _ in source]
    live, memory = torch.arange(len(source)), model.encode(source)
    history, scores = torch.full((len(source), 1, 1), BEGIN), torch.zeros(len(source), 1)
    for length in range(1, 2 * source.shape[1]):
        rows = live.repeat_interleave(history.shape[1])
        states = model.decode(source[rows], memory[rows], history.flatten(0, 1))[:, -1]
        totals = scores[..., None] + model.logits(states).log_softmax(1).unflatten(0, scores.shape)
        ending, beam = (totals[..., END] / length).max(1)
        for row in (ending > best[live]).nonzero()[:, 0].tolist():
            best[live[row]], found[live[row]] = ending[row], history[row, beam[row], 1:].tolist()
        totals[..., : END + 1] = -torch.inf
        scores, chosen = totals.flatten(1).topk(_BEAM)
        kept = history[torch.arange(len(live))[:, None], chosen // totals.shape[2]]
        history = torch.cat([kept, chosen[..., None] % totals.shape[2]], 2)
        hopeful = scores[:, 0] / (length + 3) > best[live]  # even if three more words were free
        live, history, scores = live[hopeful], history[hopeful], scores[hopeful]
        if not len(live):
            break
    return found


def translate(model: Transformer, text: list[Tensor]) -> list[list[int]]:
    order, found = np.argsort(list(map(len, text))), dict[int, list[int]]()
    for rows in np.array_split(order, len(order) // 32 + 1):
        found.update(zip(rows.tolist(), beam_search(model, _padded(text, rows)), strict=True))
    return [found[row] for row in range(len(text))]


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.transformer", description=__doc__)
    add = parser.add_argument
    add("corpus", type=Path, help="a folder with train, dev and test, already tokenised")
    add("languages", nargs=2, help="the source's code and the target's")
    add("--seconds", type=float, required=True, help="of CPU time, from reading to the last step")
    add("--sets", nargs="+", default=["test"], help="the ones to translate")
    add("--pieces", type=int, default=6000)
    add("--size", type=int, default=128)
    add("--layers", type=int, default=2)
    add("--dropout", type=float, default=0.1)
    add("--rate", type=float, default=0.003)
    given = parser.parse_args()
    until, (source, target) = time.process_time() + given.seconds, given.languages

    def read(name: str) -> ParallelText:
        return read_parallel(str(given.corpus / name), source, target, "utf-8")

    with repeatable(1):
        subwords = learn_subwords(train := read("train"), given.pieces)
        model = Transformer(given.pieces, given.size, given.layers, given.dropout)
        sides = [encoded(subwords, lines) for lines in (train.source, train.targets[0])]
        print(f"{fit(model, sides, given.rate, until):.1f} epochs", flush=True)
        for name, text in zip(given.sets, map(read, given.sets), strict=True):
            lines = subwords.decode(translate(model.eval(), encoded(subwords, text.source)))
            print(name, corpus_bleu(lines, text.targets, tokenize="none", force=True), flush=True)


if __name__ == "__main__":
    main()
