"""Reading and checking a run's text. All of it happens before any long work."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from hpbgpu.align.links import read_links
from hpbgpu.core.arrays import Array, Ragged
from hpbgpu.core.errors import HpbgpuError, InputError
from hpbgpu.core.progress import log
from hpbgpu.pipeline.settings import TrainSettings
from hpbgpu.text.corpus import ParallelText, read_parallel
from hpbgpu.text.processing import TextProcessor
from hpbgpu.text.vocabulary import Vocabulary

_DEV_SHARE, _MOST_DEV = 10, 1000  # with no dev set, hold out one pair in ten, up to this many


@dataclass
class TrainingData:
    processor: TextProcessor
    source_words: Vocabulary
    target_words: Vocabulary
    source: Ragged
    target: Ragged
    links: Ragged | None
    dev: ParallelText | None
    test: ParallelText | None


def load_data(settings: TrainSettings) -> TrainingData:
    data = settings.data
    if not (data.train and data.source and data.target):
        raise HpbgpuError(
            "Name the corpus and its languages, as in data.train=corpus/train data.source=de "
            "data.target=en for the files corpus/train.de and corpus/train.en."
        )
    train = read_parallel(data.train, data.source, data.target, settings.encoding)
    dev, test = (
        read_parallel(prefix, data.source, data.target, settings.encoding) if prefix else None
        for prefix in (data.dev, data.test)
    )
    processor = TextProcessor()
    sides = (
        list(map(processor.source_tokens, train.source)),
        list(map(processor.target_tokens, train.targets[0])),
    )
    lengths = np.array([list(map(len, side)) for side in sides]).T
    links = None
    if data.alignment:
        links = read_links(
            Path(data.alignment).expanduser(), lengths, train.name, settings.encoding
        )

    kept = _usable(train.name, lengths, links, data.max_length)
    if dev is None and settings.tuner != "none":
        dev, kept = _hold_out(train, kept)
    words = Vocabulary(), Vocabulary()
    source, target = (
        vocabulary.encode([side[line] for line in kept.tolist()], grow=True)
        for vocabulary, side in zip(words, sides, strict=True)
    )
    log.info("Training on %d pairs, with %d source words.", len(kept), len(source.values))
    return TrainingData(processor, *words, source, target, links and links.take(kept), dev, test)


def _usable(name: str, lengths: Array, links: Ragged | None, longest: int) -> Array:
    reasons = {
        "an empty side": lengths.min(1) == 0,
        f"over data.max_length={longest} words": lengths.max(1) > longest,
        "no links": np.zeros(len(lengths), np.bool_) if links is None else links.lengths == 0,
    }
    usable = np.ones(len(lengths), np.bool_)
    for reason, faulty in reasons.items():
        if len(lines := np.flatnonzero(faulty & usable) + 1):
            listed = ", ".join(map(str, lines[:5])) + (", …" if len(lines) > 5 else "")
            log.warning(
                "%s: skipped %d of %d pairs with %s (line %s).",
                name,
                len(lines),
                len(usable),
                reason,
                listed,
            )
        usable &= ~faulty
    if not usable.any():
        raise InputError(name, None, "has no usable pair. See the reasons above.")
    return np.flatnonzero(usable)


def _hold_out(train: ParallelText, kept: Array) -> tuple[ParallelText | None, Array]:
    size = min(len(kept) // _DEV_SHARE, _MOST_DEV)
    if not size:
        log.warning(
            "There is no data.dev and too little text to hold one out, so weights stay untuned."
        )
        return None, kept
    log.info("There is no data.dev, so %d training pairs are held out for tuning.", size)
    chosen = np.sort(np.random.default_rng(0).choice(kept, size, replace=False))
    return train.select(chosen.tolist()), np.setdiff1d(kept, chosen)
