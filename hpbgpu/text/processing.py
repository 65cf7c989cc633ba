"""From a user's lines to tokens, and back. A model carries its processor."""

from __future__ import annotations

import re
from bisect import bisect_right
from collections.abc import Iterable, Mapping, Sequence
from enum import Enum, auto
from itertools import accumulate
from typing import Any, NamedTuple

from hpbgpu.core.parts import Part
from hpbgpu.text.escapes import unescape
from hpbgpu.text.sentences import SPACE
from hpbgpu.text.tokens import combines

NO_WORD = -1
_WORD = re.compile(r"\S+")


class Span(NamedTuple):
    """Characters of a source line that are not translated, but written as `text`."""

    start: int
    end: int
    slot: str  # the token that stands for them; see `raw/spans.py`
    text: str


class Name(Enum):
    """What an unknown word that looks like a name may be read as. It is never split."""

    EXACT = auto()  # only itself
    INFLECTED = auto()  # a known name with another ending
    OR_WORD = auto()  # any known word with another ending, as its capital may not be its own


class SourceLine(NamedTuple):
    """A line's tokens, with what writing their translation needs."""

    tokens: list[str]
    starts: Sequence[int] = ()  # each token's place in the line, if the processor knows them
    slots: Mapping[int, str] = {}  # by token, the text that it stands for
    names: Mapping[int, Name] = {}  # by token
    layout: Any = None  # the processor's own
    needs_links: bool = False
    has_markup: bool = False  # tags or list marks, for which no token stands
    # If words are split: the tokens before that, and which of those each token comes from.
    unsplit: Sequence[str] = ()
    origins: Sequence[int] = ()
    ends: Sequence[int] = ()  # with `starts`. The pieces of a split word all have the word's

    @property
    def spelled(self) -> list[str]:
        """The tokens, with each slot's text in its place."""
        return [self.slots.get(place, token) for place, token in enumerate(self.tokens)]


class Written(NamedTuple):
    text: str
    starts: Sequence[int] = ()  # each token's place in it or `NO_WORD`, if the processor knows them


def words_at(text: str, places: Sequence[int]) -> list[int]:
    """Which of the text's space-separated words has each of these characters, or `NO_WORD`."""
    starts = [word.start() for word in _WORD.finditer(text)]
    return [
        NO_WORD if place < 0 or text[place].isspace() else bisect_right(starts, place) - 1
        for place in places
    ]


class TextProcessor:
    """`text=tokenized`: the tokens are as the user gives them. Threads may share a processor."""

    bleu_tokenizer = "none"  # sacreBLEU's name
    keeps_tokens = False  # whether any has a `kept_class`

    def part(self) -> Part | None:
        """What a model must store to get this processor back."""
        return None

    def prepare(self) -> None:
        """Fail now if reading source text needs something that is not installed."""

    @property
    def unsplit(self) -> TextProcessor:
        """Without the splitting of source words."""
        return self

    def kept_class(self, token: str) -> int:
        """0 for a token that the search may translate freely. Else it must come out as one of
        its class, and in its order among the others if the class is positive."""
        return 0

    def read(self, line: str, spans: Sequence[Span] = ()) -> SourceLine:
        """`spans` are protected as well as those that the processor finds, if it `keeps_tokens`."""
        return SourceLine(self.source_tokens(line))

    def write(
        self, tokens: Sequence[str], source: SourceLine, links: Iterable[tuple[int, int]] = ()
    ) -> Written:
        """The translation of `source`. `links` are (source token, target token)."""
        return Written(self.target_text(tokens))

    def source_tokens(self, line: str) -> list[str]:
        return line.split()

    def target_tokens(self, line: str) -> list[str]:
        return self.source_tokens(line)

    def target_text(self, tokens: Sequence[str]) -> str:
        return " ".join(tokens)

    def source_text(self, tokens: Sequence[str]) -> str:
        """A source line again, as far as its tokens tell."""
        return self.target_text(tokens)

    def reference_text(self, line: str) -> str:
        """A reference, in the form that `target_text` writes."""
        return line

    def source_owners(self, line: str) -> list[int]:
        """For each token, which of the line's space-separated words it is in, or `NO_WORD`."""
        return self.target_owners(self.source_tokens(line))

    def target_owners(self, tokens: Sequence[str]) -> list[int]:
        """The same for the words of `target_text`."""
        return list(range(len(tokens)))


class EscapedText(TextProcessor):
    """For a system from Moses, whose users send tokens with Moses's escapes."""

    def part(self) -> Part:
        return Part(meta={"mode": "tokenized", "escapes": "moses"})

    def source_tokens(self, line: str) -> list[str]:
        return unescape(line).split()

    def reference_text(self, line: str) -> str:
        return unescape(line)


class Characters(TextProcessor):
    """`text=chars`: a token is a character with its combining marks, or `SPACE`."""

    bleu_tokenizer = "char"

    def part(self) -> Part:
        return Part(meta={"mode": "chars"})

    def source_tokens(self, line: str) -> list[str]:
        tokens: list[str] = []
        for word in line.split():
            starts = [at for at, letter in enumerate(word) if not (at and combines(letter))]
            letters = (word[a:b] for a, b in zip(starts, [*starts[1:], None], strict=True))
            # The user's own sign for a space is doubled, and so stays text.
            tokens += [SPACE, *(2 * SPACE if letter == SPACE else letter for letter in letters)]
        return tokens[1:]

    def target_text(self, tokens: Sequence[str]) -> str:
        spelled = {SPACE: " ", 2 * SPACE: SPACE}
        return " ".join("".join(spelled.get(token, token) for token in tokens).split())

    def target_owners(self, tokens: Sequence[str]) -> list[int]:
        pairs = zip([SPACE, *tokens], tokens, strict=False)
        begun = accumulate(int(before == SPACE != token) for before, token in pairs)
        return [NO_WORD if t == SPACE else n - 1 for t, n in zip(tokens, begun, strict=True)]
