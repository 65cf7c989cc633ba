"""From a user's lines to tokens, and back. A model carries its processor."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import accumulate

from hpbgpu.core.parts import Part
from hpbgpu.text.escapes import unescape
from hpbgpu.text.sentences import SPACE
from hpbgpu.text.spacing import combines

NO_WORD = -1


class TextProcessor:
    """`text=tokenized`: the tokens are as the user gives them. Threads may share a processor."""

    bleu_tokenizer = "none"  # sacreBLEU's name

    def part(self) -> Part | None:
        """What a model must store to get this processor back."""
        return None

    def prepare(self) -> None:
        """Fail now if reading source text needs something that is not installed."""

    def source_tokens(self, line: str) -> list[str]:
        return line.split()

    def target_tokens(self, line: str) -> list[str]:
        return self.source_tokens(line)

    def target_text(self, tokens: Sequence[str]) -> str:
        return " ".join(tokens)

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
