"""What the network sees of a word: itself, its beginnings and endings, and its shape."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from functools import lru_cache

import numpy as np

from hpbgpu.core.arrays import Array
from hpbgpu.parser.retokenise import folded
from hpbgpu.text.vocabulary import BEGIN, END, Vocabulary

CLUES = 9  # a word
DISTANCES = np.array([1, 2, 3, 4, 6, 9, 14, 22])  # where each class of arc lengths starts
DISTANCE_CLASSES = 2 * len(DISTANCES) + 2

_DIGIT, _LETTER, _REPEAT = re.compile(r"\d"), re.compile(r"[^\W\d]"), re.compile(r"(.)\1+")


def clues(word: str) -> list[str]:
    """The word's spelling features: itself, its beginnings, its shape and its endings.

    No clue has case, since translation corpora are lower-cased or truecased.
    """
    word = _DIGIT.sub("0", folded(word))
    shape = _REPEAT.sub(r"\1", _LETTER.sub("a", word))[:6]
    endings = [f"{size}{word[-size:]}" for size in (1, 2, 3, 4, 5)]
    return [f"={word}", f"<{word[:2]}", f"[{word[:4]}", f"~{shape}{min(len(word), 12)}", *endings]


def common_clues(words: Iterable[str]) -> Vocabulary:
    """The vocabulary of the clues that these words have twice or more."""
    counts: Counter[str] = Counter()
    for word, count in Counter(words).items():
        counts.update(dict.fromkeys(clues(word), count))
    return Vocabulary(clue for clue, count in counts.items() if count > 1)


class Speller:
    def __init__(self, known: Vocabulary) -> None:
        self._ids = lru_cache(1 << 17)(lambda word: tuple(known.lookup(clues(word)).tolist()))

    def __call__(self, sentence: Sequence[str]) -> Array:
        """(words + 2, CLUES), between marks. The start mark stands for the root's governor."""
        return np.array([(BEGIN,) * CLUES, *map(self._ids, sentence), (END,) * CLUES])


@lru_cache(256)
def distance_classes(words: int) -> Array:
    """(words, 1 + words): each arc's class, by dependent and governor. Column 0 is the root."""
    offsets = np.arange(words) - np.arange(words)[:, None]
    classes = np.sign(offsets) * np.searchsorted(DISTANCES, abs(offsets), side="right")
    return np.column_stack([np.zeros(words, np.int64), classes + len(DISTANCES) + 1])
