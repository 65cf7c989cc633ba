"""What the features know of a word. Word classes stand in for the tags that a treebank gives."""

from __future__ import annotations

import unicodedata
import zlib
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hpbgpu.core.arrays import Array, Ragged, check_array
from hpbgpu.neural.word_classes import exchanged, word_classes
from hpbgpu.text.vocabulary import RESERVED, Vocabulary, with_marks

# A token's attributes are the columns of an int32 array. Only COUNT's size means anything.
WORD, COARSE, MEDIUM, FINE, COUNT, ENDING = range(6)
ATTRIBUTES = 6

_CLASSES = 16, 48, 160
_LEAST_COUNT = 4  # a rarer word is read as its shape, which is how unknown words get weights


class StoredWords(NamedTuple):
    spellings: Array  # a `Vocabulary` of the common words, and of the common shapes of the others
    attributes: Array  # (words, ENDING): all but the last, which comes from a token's own letters


class Words:
    def __init__(self, stored: StoredWords) -> None:
        self._known, self._attributes = Vocabulary.from_array(stored.spellings), stored.attributes
        check_array("the words' classes", self._attributes, np.int32, (len(self._known), ENDING))

    def attributes(self, tokens: Sequence[str]) -> Array:
        """(tokens, ATTRIBUTES)"""
        endings = [zlib.crc32(_ending(token).encode(errors="replace")) >> 1 for token in tokens]
        rows = self._attributes[_ids(self._known, tokens)]
        return np.column_stack([rows, np.array(endings, np.int32)])


def learn_words(text: Ragged, vocabulary: Vocabulary) -> StoredWords:
    counts = np.bincount(text.values, minlength=len(vocabulary)).tolist()
    seen = Counter[str]()
    for word, count in zip(vocabulary.words[RESERVED:], counts[RESERVED:], strict=True):
        seen[word if count >= _LEAST_COUNT else _shape(word)] += count
    known = Vocabulary(word for word, count in seen.items() if count >= _LEAST_COUNT)
    read = Ragged(_ids(known, vocabulary.words)[text.values], text.offsets)
    marked, size = with_marks(read).values, len(known)
    classes = [exchanged(marked, word_classes(marked, size, number)) for number in _CLASSES]
    columns = np.arange(size), *classes, np.bincount(read.values, minlength=size)
    return StoredWords(known.to_array(), np.column_stack(columns).astype(np.int32))


def _ids(known: Vocabulary, tokens: Sequence[str]) -> Array:
    return known.lookup(token if token in known.ids else _shape(token) for token in tokens)


def _shape(word: str) -> str:
    """It starts with a space, so that no token is spelled like it."""
    if any(map(str.isdigit, word)):
        return " 0"
    return " A" if word[:1].isupper() else " " + _ending(word)


def _ending(word: str) -> str:
    """Two letters, or one wide character, which is a syllable or a morpheme."""
    return word[-1] if word and unicodedata.east_asian_width(word[-1]) == "W" else word[-2:]
