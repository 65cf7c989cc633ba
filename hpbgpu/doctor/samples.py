"""Made-up text, and a small model of it, for a user who names neither."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from hpbgpu.align.links import Bitext
from hpbgpu.api import train
from hpbgpu.core.arrays import Ragged, ranges
from hpbgpu.text.vocabulary import RESERVED

_SHORTEST, _LONGEST = 4, 16
_PAIRS, _WORDS = 200, 60  # of the small model
_SMALL = {"epochs": 1, "hidden": 16, "classes": 4}


def made_up_sentences(count: int, words: int) -> Ragged:
    """Ids of `words` words, whose frequencies follow Zipf's law."""
    random = np.random.default_rng(0)
    lengths, shares = random.integers(_SHORTEST, _LONGEST, count), 1 / np.arange(1, words + 1)
    ids = RESERVED + random.choice(words, lengths.sum(), p=shares / shares.sum())
    return Ragged.from_lengths(ids.astype(np.int32), lengths)


def made_up_pairs(count: int, words: int) -> Bitext:
    """Translated word for word, but that every third word of the vocabulary moves to the right."""
    source = made_up_sentences(count, words)
    place = ranges(np.zeros(count, np.int64), source.lengths)
    order = np.lexsort((place + 1.5 * (source.values % 3 == 0), source.owners()))
    links = np.column_stack([place[order], place]).astype(np.int32)
    offsets = source.offsets
    return Bitext(source, Ragged(source.values[order], offsets), Ragged(links, offsets))


def small_model(folder: Path, threads: int) -> Path:
    """Every network, tiny and trained on the CPU. That also tries the aligner."""
    for name, text in zip("st", made_up_pairs(_PAIRS, _WORDS), strict=False):
        lines = (" ".join(f"{name}{word}" for word in text.row(row)) for row in range(text.rows))
        (folder / f"train.{name}").write_text("\n".join(lines) + "\n", "utf-8")
    train(
        model=folder / "model",
        data={"train": folder / "train", "source": "s", "target": "t"},
        **{"cache": folder / "cache", "device": "cpu", "threads": threads},
        **{"text": "tokenized", "preset": "best", "tuner": "none"},
        **dict.fromkeys(("neural", "span", "joint", "sequence"), _SMALL),
        transformer={"epochs": 1, "hidden": 16, "encoder_layers": 1, "decoder_layers": 1},
    )
    return folder / "model"
