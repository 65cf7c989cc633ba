"""A translation on its way from tokens to text."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from hpbgpu.text.tokens import bare


@dataclass(slots=True)
class Word:
    token: str
    text: str  # what will be written
    sources: list[int]  # the source pieces that it is linked to
    origin: int | None = None  # its place among the decoder's tokens
    filled_from: int | None = None  # for a slot, the source piece whose text it has


class Draft:
    """Edits name places in `words`, which keep their meaning until `apply`."""

    def __init__(self, tokens: Sequence[str], links: Iterable[tuple[int, int]]) -> None:
        self.words = [Word(token, bare(token) or token, [], at) for at, token in enumerate(tokens)]
        for source, target in links:
            self.words[target].sources.append(source)
        self._inserted: dict[int, list[Word]] = {}
        self._removed: set[int] = set()
        self._targets: dict[int, list[int]] | None = None

    def targets(self, sources: Iterable[int]) -> list[int]:
        """The places of the words that are linked to these source pieces."""
        if self._targets is None:
            self._targets = {}
            for place, word in enumerate(self.words):
                for source in word.sources:
                    self._targets.setdefault(source, []).append(place)
        return [place for source in sources for place in self._targets.get(source, ())]

    def insert(self, place: int, word: Word) -> None:
        self._inserted.setdefault(place, []).append(word)

    def remove(self, place: int) -> None:
        self._removed.add(place)

    def apply(self) -> None:
        if self._inserted or self._removed:
            words = []
            for place in range(len(self.words) + 1):
                words += self._inserted.get(place, [])
                words += [] if place in self._removed else self.words[place : place + 1]
            self.words, self._inserted, self._removed = words, {}, set()
        self._targets = None
