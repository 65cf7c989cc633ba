"""From word ids to the characters and words that chrF++ counts.

Writing out every hypothesis would take longer than finding it. So the text processor writes each
distinct token once, between two plain words, and arrays join the results. That lacks only what
depends on a whole line: a sentence's first capital, and the text of a protected span.
"""

from __future__ import annotations

import string
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from hpbgpu.core.arrays import Array, Ragged, offsets_of
from hpbgpu.core.hashing import mix
from hpbgpu.core.jit import inline, kernel
from hpbgpu.text.processing import TextProcessor

_SPACE = ord(" ")
_IS_MARK = np.isin(np.arange(128), list(string.punctuation.encode()))


class Spelled(NamedTuple):
    """One row a text. The values are int64."""

    characters: Ragged  # code points, with no spaces
    words: Ragged  # hashes


class Speller:
    """Threads may share one."""

    def __init__(self, text: TextProcessor, words: Sequence[str]) -> None:
        self._text, self._words = text, words
        self._written = lru_cache(2**17)(self._write)

    def __reduce__(self) -> tuple[type, tuple[TextProcessor, Sequence[str]]]:
        return Speller, (self._text, self._words)

    def __call__(self, texts: Ragged, copies: Sequence[str] = ()) -> Spelled:
        """Ids past the vocabulary index `copies`."""
        distinct, tokens = np.unique(texts.values, return_inverse=True)
        known = len(self._words)
        written = [
            self._written(self._words[word] if word < known else copies[word - known])
            for word in distinct.tolist()
        ]
        before, after = np.array([each[1:] for each in written], np.bool_).reshape(-1, 2).T
        # Rows 2n and 2n + 1 are token n, without and with a space after it.
        forms = [each[0] + space for each in written for space in ("", " ")]
        points = np.frombuffer("".join(forms).encode("utf-32-le", "surrogatepass"), "<u4")
        table = Ragged.from_lengths(points.astype(np.int32), list(map(len, forms)))
        joined = table.take(2 * tokens + (after[tokens] & np.roll(before[tokens], -1)))
        return _split(Ragged(joined.values, joined.offsets[texts.offsets]))

    def _write(self, token: str) -> tuple[str, bool, bool]:
        """Its text, and whether it allows a space before it and after it."""
        text = self._text.target_text(["x", token, "x"])[1:-1] if token else " "
        inner = " ".join(text.split()) or (text[:1] and " ")  # a token may stand for a space
        return inner, text[:1].isspace(), text[-1:].isspace()


def _split(text: Ragged) -> Spelled:
    letters = text.values != _SPACE
    characters = Ragged(text.values[letters].astype(np.int64), offsets_of(letters)[text.offsets])
    words = Ragged(np.empty_like(characters.values), np.zeros_like(text.offsets))
    _find_words(text, _IS_MARK, words)
    return Spelled(characters, Ragged(words.values[: words.offsets[-1]], words.offsets))


@inline
def _hash(characters: Array) -> int:
    key = -1
    for character in characters:
        key = mix(key, character)
    return key


@kernel
def _find_words(text: Ragged, is_mark: Array, words: Ragged) -> None:
    """As in sacreBLEU, one ASCII mark is cut off a word: from its end, or else from its start."""
    count = 0
    for row in range(len(text.offsets) - 1):
        start, stop = text.offsets[row], text.offsets[row + 1]
        for end in range(start, stop + 1):
            if end < stop and text.values[end] != _SPACE:
                continue
            word, start, cut = text.values[start:end], end + 1, 0
            if len(word) > 1 and word[-1] < len(is_mark) and is_mark[word[-1]]:
                cut = len(word) - 1
            elif len(word) > 1 and word[0] < len(is_mark) and is_mark[word[0]]:
                cut = 1
            for piece in (word[:cut], word[cut:]):
                if len(piece):
                    words.values[count] = _hash(piece)
                    count += 1
        words.offsets[row + 1] = count
