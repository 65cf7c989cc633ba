"""Cutting a word into prefixes, a stem and suffixes."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from typing import NamedTuple

from hpbgpu.text.morphology.segmentation import LONGEST_AFFIX, SHORTEST_STEM, Lexicon
from hpbgpu.text.tokens import JOINER


class Cut(NamedTuple):
    cost: float  # -ln of its chance
    prefixes: tuple[str, ...]  # as tokens, with a joiner on the stem's side
    stem: str
    suffixes: tuple[str, ...]

    def tokens(self, *stem: str) -> tuple[str, ...]:
        """With these in the place of the stem."""
        return *self.prefixes, *stem, *self.suffixes


def is_prefix(token: str) -> bool:
    return token[-1] == JOINER and token[0] != JOINER


def is_suffix(token: str) -> bool:
    return token[0] == JOINER and token[-1] != JOINER


class Segmenter:
    """It takes words in small letters."""

    def __init__(self, lexicon: Lexicon) -> None:
        words = sum(lexicon.stems.values())
        self._stems, self._words = lexicon.stems, math.log(max(words, 1))
        self._prefixes = _costs(lexicon.prefixes, words)
        self._suffixes = _costs({text[::-1]: n for text, n in lexicon.suffixes.items()}, words)

    def cuts(self, word: str) -> Iterator[Cut]:
        """One for each stem that affixes can leave, known or not. Its cost lacks the stem's."""
        endings = [
            (len(word) - size, cost, tuple(JOINER + text[::-1] for text in reversed(chain)))
            for size, (cost, chain) in _chains(word[::-1], self._suffixes).items()
        ]
        for start, (cost, chain) in _chains(word, self._prefixes).items():
            prefixes = tuple(text + JOINER for text in chain)
            for end, more, suffixes in endings:
                if end - start >= min(SHORTEST_STEM, len(word)):
                    yield Cut(cost + more, prefixes, word[start:end], suffixes)

    def known(self, word: str) -> Iterator[Cut]:
        """The cuts whose stem is known, with their whole cost."""
        for cost, prefixes, stem, suffixes in self.cuts(word):
            if count := self._stems.get(stem):
                yield Cut(cost + self._words - math.log(count), prefixes, stem, suffixes)


def _costs(counts: Mapping[str, float], words: float) -> dict[str, float]:
    total = sum(counts.values()) + words  # each word also ends its chain of affixes
    return {text: math.log(total / count) for text, count in counts.items()}


def _chains(word: str, costs: Mapping[str, float]) -> dict[int, tuple[float, tuple[str, ...]]]:
    """By their letters, the cheapest chains of affixes that the word starts with."""
    best: dict[int, tuple[float, tuple[str, ...]]] = {0: (0.0, ())}
    last = len(word) - SHORTEST_STEM
    for start in range(last):
        if start in best:
            cost, chain = best[start]
            for end in range(start + 1, min(start + LONGEST_AFFIX, last) + 1):
                if (text := word[start:end]) in costs:
                    found = cost + costs[text], (*chain, text)
                    best[end] = min(best.get(end, found), found)
    return best
