"""Reading and checking a run's text. All of it happens before any long work."""

from __future__ import annotations

from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from hpbgpu.align.links import read_links
from hpbgpu.core.arrays import Array, Ragged
from hpbgpu.core.errors import HpbgpuError, InputError
from hpbgpu.core.progress import log
from hpbgpu.pipeline.download import with_downloads
from hpbgpu.pipeline.settings import TrainSettings
from hpbgpu.text.corpus import ParallelText, read_parallel
from hpbgpu.text.processing import TextProcessor, learn_processor
from hpbgpu.text.segmenters import unsegmented_advice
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
    skipped: dict[str, list[int]] = field(default_factory=dict)  # line numbers, by reason


def load_data(settings: TrainSettings) -> TrainingData:
    data = with_downloads(settings.data)
    if not (data.train and data.source and data.target):
        raise HpbgpuError(
            "Name the corpus and its languages, as in data.train=corpus/train data.source=de "
            "data.target=en for the files corpus/train.de and corpus/train.en."
        )
    codes = data.source, data.target
    train = read_parallel(data.train, *codes, settings.encoding, data.columns)
    dev, test = (
        read_parallel(prefix, *codes, settings.encoding, data.columns) if prefix else None
        for prefix in (data.dev, data.test)
    )
    texts = train.source, train.targets[0]
    processor = learn_processor(settings.text, texts, codes)
    sides = (
        list(map(processor.source_tokens, texts[0])),
        list(map(processor.target_tokens, texts[1])),
    )
    for code, side in zip(codes, sides, strict=True):
        if advice := unsegmented_advice(side):
            log.warning("%s: the %s side %s", train.name, code, advice)
    lengths = np.array([list(map(len, side)) for side in sides]).T
    links = None
    if data.alignment:
        path = Path(data.alignment).expanduser()
        links = read_links(path, lengths, train.name, settings.encoding)
        if settings.text != "tokenized":
            _refuse_links_on_words(path, links, texts, lengths, settings.text)

    kept, skipped = _cleaned(train, _faults(settings, lengths, links))
    if dev is None and settings.tuner != "none":
        dev, kept = _hold_out(train, kept)
    words = Vocabulary(), Vocabulary()
    source, target = (
        vocabulary.encode([side[line] for line in kept.tolist()], grow=True)
        for vocabulary, side in zip(words, sides, strict=True)
    )
    log.info("Training on %d pairs, with %d source words.", len(kept), len(source.values))
    links = links and links.take(kept)
    return TrainingData(processor, *words, source, target, links, dev, test, skipped)


def _refuse_links_on_words(
    path: Path, links: Ragged, texts: tuple[list[str], list[str]], lengths: Array, mode: str
) -> None:
    """Links made on the words as spaced also fit our finer tokens, and would be misread."""
    spaced = np.array([[len(line.split()) for line in text] for text in texts]).T
    recut = np.flatnonzero(np.any(spaced != lengths, axis=1) & (links.lengths > 0))
    if len(recut) and np.all(links.values < spaced[links.owners()]):
        raise InputError(
            path,
            int(recut[0]) + 1,
            f"the links fit the words between spaces, but text={mode} cuts this pair into other "
            "tokens. Add text=tokenized to keep your words, or leave out data.alignment.",
        )


def _faults(settings: TrainSettings, lengths: Array, links: Ragged | None) -> dict[str, Array]:
    shorter, longer, data = lengths.min(1), lengths.max(1), settings.data
    unit = "characters" if settings.text == "chars" else "words"
    faults = {
        "an empty side": shorter == 0,
        f"over data.max_length={data.max_length} {unit}": longer > data.max_length,
    }
    if settings.text != "tokenized":
        lopsided = longer > data.max_ratio * shorter
        faults[f"one side over data.max_ratio={data.max_ratio:g} times the other"] = lopsided
    if links is not None:
        faults["no links"] = links.lengths == 0
    return faults


def _cleaned(train: ParallelText, faults: dict[str, Array]) -> tuple[Array, dict[str, list[int]]]:
    """The pairs to keep, and the lines of the others."""
    usable, skipped = np.ones(len(train.source), np.bool_), {}
    for reason, faulty in faults.items():
        if lines := list(map(train.line_of, np.flatnonzero(faulty & usable).tolist())):
            skipped[reason] = lines
            listed = ", ".join(map(str, lines[:5])) + (", …" if len(lines) > 5 else "")
            log.warning(
                "%s: skipped %d of %d pairs with %s (line %s).",
                *(train.name, len(lines), len(usable), reason, listed),
            )
        usable &= ~faulty
    if not usable.any():
        found = "; ".join(f"{len(lines)} with {reason}" for reason, lines in skipped.items())
        raise InputError(train.name, None, f"has no usable pair: {found}.")
    return np.flatnonzero(usable), skipped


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
