"""Checking a caller's spans, and finding them among a model's tokens."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import chain
from typing import Any

import numpy as np

from hpbgpu.core.arrays import Array, Ragged, offsets_of
from hpbgpu.core.errors import HpbgpuError
from hpbgpu.text.processing import NO_WORD, TextProcessor

_SIDES = "source", "target"
_ROWS = "(sentence, start, end)", "(sentence, start, end, target start, target end)"


def checked_spans(spans: Any, sides: Sequence[list[list[str]]]) -> Array:
    """(spans, 3) int64, or (spans, 5) if there is a target side."""
    if len(sides[0]) != len(sides[-1]):
        raise HpbgpuError(
            f"source has {len(sides[0])} sentences, but target has {len(sides[-1])}. "
            "Give one translation for each."
        )
    rows = _as_rows(spans, len(sides))
    sentences = rows[:, 0]
    for span in np.flatnonzero((sentences < 0) | (sentences >= len(sides[0])))[:1]:
        raise HpbgpuError(
            f"spans[{span}] is in sentence {sentences[span]}, but source has {len(sides[0])}. "
            "Sentences count from 0."
        )
    for number, side in enumerate(sides):
        start, end = rows[:, 1 + 2 * number : 3 + 2 * number].T
        lengths = np.array(list(map(len, side)), np.int64)[sentences]
        for span in np.flatnonzero((start < 0) | (start >= end) | (end > lengths))[:1]:
            raise HpbgpuError(
                f"spans[{span}] runs from {start[span]} to {end[span]}, and "
                f"{_SIDES[number]}[{sentences[span]}] has {lengths[span]} words. A span needs "
                "0 <= start < end <= words: its end is the position after its last word."
            )
    return rows


def _as_rows(spans: Any, sides: int) -> Array:
    wanted = f"Each span must be a row of whole numbers: {_ROWS[sides - 1]}."
    if hasattr(spans, "cpu"):  # a PyTorch tensor, on any device
        spans = spans.cpu()
    try:
        rows = np.asarray(list(spans) if isinstance(spans, Iterator) else spans)
    except (TypeError, ValueError):
        raise HpbgpuError(f"The rows of spans differ in length or type. {wanted}") from None
    if rows.ndim and not len(rows):
        return np.zeros((0, 1 + 2 * sides), np.int64)
    if rows.ndim != 2 or rows.dtype.kind not in "iu":
        raise HpbgpuError(f"spans has the shape {rows.shape} and the type {rows.dtype}. {wanted}")
    if rows.shape[1] != 1 + 2 * sides:
        hint = " For target positions, give target too." * (rows.shape[1] == 5)
        raise HpbgpuError(f"spans has rows of {rows.shape[1]} numbers. {wanted}{hint}")
    return rows.astype(np.int64)


def in_tokens(
    processor: TextProcessor, side: int, sentences: list[list[str]], spans: Array
) -> tuple[list[list[str]], Array]:
    """One side's sentences as the model cuts them, and (spans, 2): each span's bounds there.

    `spans` has rows (sentence, start, end) that count the caller's words.
    """
    cut = _target_tokens if side else _source_tokens
    tokens, owners = zip(*(cut(processor, words) for words in sentences), strict=True)
    listed, words = Ragged.from_rows(owners), offsets_of(list(map(len, sentences)))
    # Numbered through all the sentences, the tokens' words never fall, so they can be searched.
    in_words = np.flatnonzero(listed.values != NO_WORD)
    numbers = (listed.values + words[listed.owners()])[in_words]
    first, after = np.searchsorted(numbers, spans[:, 1:] + words[spans[:, :1]]).T
    for span in np.flatnonzero(first == after)[:1]:
        raise HpbgpuError(
            f"spans[{span}] has only {_SIDES[side]} signs that this model drops. Widen it."
        )
    bounds = np.stack([in_words[first], in_words[after - 1] + 1], 1)
    return list(tokens), bounds - listed.offsets[spans[:, :1]]


def _source_tokens(processor: TextProcessor, words: list[str]) -> tuple[list[str], list[int]]:
    """The tokens, and the word that each is in."""
    line = " ".join(words)
    return processor.source_tokens(line), processor.source_owners(line)


def _target_tokens(processor: TextProcessor, words: list[str]) -> tuple[list[str], list[int]]:
    """A processor's `target_owners` counts words as it would space them, which a caller may not."""
    tokens = processor.target_tokens(" ".join(words))
    pieces = list(map(processor.target_tokens, words))
    owners = [number for number, some in enumerate(pieces) for _ in some]
    if len(owners) == len(tokens):
        return tokens, owners
    spaced = processor.target_owners(tokens)
    if max(spaced, default=NO_WORD) == len(words) - 1:
        return tokens, spaced
    return list(chain.from_iterable(pieces)), owners
