"""Between a batch's word ids and the Transformer's pieces, in both directions."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from hpbgpu.core.arrays import Array, Ragged, offsets_of
from hpbgpu.core.hashing import group, hash_rows
from hpbgpu.rescoring.guided.pieces import Pieces
from hpbgpu.text.processing import TextProcessor
from hpbgpu.text.tokens import bare
from hpbgpu.text.vocabulary import RESERVED, UNKNOWN, Vocabulary


class BatchWords:
    """The target vocabulary, then the batch's copies, and then the words that the network makes."""

    def __init__(
        self, target: Vocabulary, copies: Sequence[str], pieces: Pieces, text: TextProcessor
    ) -> None:
        self._target, self._extra, self._pieces, self._text = (
            target,
            Vocabulary(copies),
            pieces,
            text,
        )

    @property
    def copies(self) -> list[str]:
        return self._extra.words[RESERVED:]

    def id_of(self, word: str) -> int:
        return self._target.ids.get(word) or self._extra.intern(word) - RESERVED + len(self._target)

    def _distinct(self, words: Array) -> tuple[list[str], Array]:
        """Spellings, and each word's place among them."""
        place, first = group(words.astype(np.int64))
        known, size, copies = self._target.words, len(self._target), self.copies
        return [known[w] if w < size else copies[w - size] for w in words[first].tolist()], place

    def in_pieces(self, words: Array) -> Ragged:
        """One row a word."""
        spellings, place = self._distinct(words)
        return self._pieces.of_words(spellings).take(place)

    def are_fixed(self, words: Array) -> Array:
        """Whether each is one that the network may neither add nor drop: a protected span, a
        bracket or a number."""
        spellings, place = self._distinct(words)
        return np.array(list(map(self._is_fixed, spellings)), np.bool_)[place]

    def _is_fixed(self, word: str) -> bool:
        return self._text.kept_class(word) != 0 or (
            not word.isalpha() and any(map(str.isdigit, word))
        )

    def of_pieces(self, texts: Ragged, unspellable: Ragged) -> tuple[Ragged, Array]:
        """The texts in words, and whether each is sound.

        The nth `UNKNOWN` of a text stands for the nth word in its row of `unspellable`.
        """
        owner, starts = texts.owners(), self._pieces.starts_word[texts.values]
        firsts = texts.offsets[:-1][texts.lengths > 0]
        is_garbled = np.zeros(texts.rows, np.bool_)
        is_garbled[owner[firsts]], starts[firsts] = ~starts[firsts], True
        spelt = Ragged(texts.values, np.append(np.flatnonzero(starts), len(starts)))
        place, first = group(hash_rows(*spelt))
        ids = np.array([self._word(spelt.row(row).tolist()) for row in first.tolist()], np.int32)
        words = Ragged(ids[place], offsets_of(starts)[texts.offsets])
        owner, is_unknown = words.owners(), words.values == UNKNOWN
        is_garbled[owner[words.values < 0]] = True
        is_garbled |= np.bincount(owner[is_unknown], minlength=texts.rows) != unspellable.lengths
        sound = np.flatnonzero(~is_garbled)
        words.values[is_unknown & ~is_garbled[owner]] = unspellable.take(sound).values
        return words, ~is_garbled

    def _word(self, pieces: list[int]) -> int:
        """Its id, or -1 if these pieces make no token that the text processor could have."""
        if UNKNOWN in pieces:
            return UNKNOWN if len(pieces) == 1 else -1
        word = "".join(self._pieces.words(pieces))
        is_known = word in self._target.ids or word in self._extra.ids
        if is_known or (bare(word) and len(self._text.target_tokens(bare(word))) == 1):
            return self.id_of(word)
        return -1
