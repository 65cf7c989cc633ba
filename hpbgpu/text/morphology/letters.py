"""Words as rows of letters, and a trigram model of such rows."""

from __future__ import annotations

import unicodedata
from collections.abc import Sequence

import numpy as np

from hpbgpu.core.arrays import Array, Ragged

EDGE = 0  # the symbol before and after a word
_LONGEST_WORD = 48  # characters
_BITS = 21  # of a symbol: any code point fits


def is_spelled(word: str, signs: str = "") -> bool:
    """Numbers, addresses and codes must be copied as they are. `signs` count as letters."""
    if len(word) > _LONGEST_WORD:
        return False
    plain = word if word.isalpha() else "".join(s for s in word if s != "-" and s not in signs)
    return plain.isalpha() or all(unicodedata.category(sign)[0] in "LM" for sign in plain or "-")


def script_of(word: str) -> str:
    """That of its first letter, as Unicode's name of the letter begins: ARABIC, LATIN, CJK."""
    return unicodedata.name(next(filter(str.isalpha, word), "\0"), "").partition(" ")[0]


def code_points(words: Sequence[str]) -> Ragged:
    points = np.frombuffer("".join(words).encode("utf-32-le", "surrogatepass"), "<u4")
    return Ragged.from_lengths(points.astype(np.int64), list(map(len, words)))


class LetterModel:
    """Witten-Bell trigrams over positive symbols. Building one takes milliseconds, so a model
    stores only the words."""

    def __init__(self, words: Ragged) -> None:
        histories, symbols, _ = _events(words)
        self._uniform = 1 / (len(np.unique(symbols)) + 1)
        self._orders = []
        for order in range(3):
            mask = (1 << _BITS * order) - 1
            grams, counts = np.unique((histories & mask) << _BITS | symbols, return_counts=True)
            contexts, firsts, kinds = np.unique(
                grams >> _BITS, return_index=True, return_counts=True
            )
            totals = np.add.reduceat(counts, firsts) + kinds
            shares = counts / np.repeat(totals, kinds)
            self._orders.append((mask, grams, shares, contexts, kinds / totals))

    def next_log_probs(self, histories: Array, symbols: Array | int) -> Array:
        """The two broadcast. A word's first history is 0, and `extended` gives the next."""
        chances: Array = np.array(self._uniform)
        for mask, grams, shares, contexts, rests in self._orders:
            context = histories & mask
            seen = _looked_up(grams, shares, context << _BITS | symbols, 0)
            chances = seen + _looked_up(contexts, rests, context, 1) * chances
        return np.log(chances)

    def log_probs(self, words: Ragged) -> Array:
        """Of whole words, with their ends."""
        histories, symbols, owners = _events(words)
        return np.bincount(owners, self.next_log_probs(histories, symbols), words.rows)


def extended(histories: Array, symbols: Array) -> Array:
    return (histories & ((1 << _BITS) - 1)) << _BITS | symbols


def _events(words: Ragged) -> tuple[Array, Array, Array]:
    """Each symbol and each word's end: its history, itself, and its word."""
    symbols = np.insert(words.values.astype(np.int64), words.offsets[1:], EDGE)
    last, earlier = np.roll(symbols, 1), np.roll(symbols, 2)
    histories = extended(np.where(last == EDGE, EDGE, earlier), last)
    return histories, symbols, np.repeat(np.arange(words.rows), words.lengths + 1)


def _looked_up(keys: Array, values: Array, wanted: Array, missing: float) -> Array:
    places = keys[:-1].searchsorted(wanted)
    return np.where(keys[places] == wanted, values[places], missing)
