"""Where the spaces go between tokens.

Common punctuation leans on its neighbour by rule. Where a text has no space and the rule would
put one, a token carries the joiner on that side, so that writing tokens out needs no guess.
"""

from __future__ import annotations

import re
from collections.abc import Sequence
from itertools import pairwise

from hpbgpu.text.tokens import CJK, JOINER, combines

_IS_CJK = re.compile(f"[{CJK}]").match
_CLOSERS = frozenset(".,)]};:!?%।॥،؛؟۔")
_OPENERS = frozenset("([{¿¡")
_FRENCH_SPACED = frozenset(";:!?%")


class Spacing:
    def __init__(self, language: str, unspaced: bool) -> None:
        self._closers = _CLOSERS - _FRENCH_SPACED if language == "fr" else _CLOSERS
        self._unspaced = unspaced

    def touch(self, left: str, right: str) -> bool:
        """Whether no space goes between two tokens."""
        return (
            right in self._closers
            or left in _OPENERS
            or left[-1] == JOINER
            or right[0] == JOINER
            or (self._unspaced and bool(_IS_CJK(left[-1]) or _IS_CJK(right[0])))
        )

    def joined(self, pieces: Sequence[str]) -> list[str]:
        """The pieces of one word, with the joiners that make them one again."""
        tokens = list(pieces)
        for place, (left, right) in enumerate(pairwise(pieces)):
            if not self.touch(tokens[place], right):
                # Words and common punctuation stay as they are, where the other side allows.
                if self._rank(left, left[-1]) < self._rank(right, right[0]):
                    tokens[place] += JOINER
                else:
                    tokens[place + 1] = JOINER + right
        # A closer that took a joiner is no longer one, and so needs another on its left.
        for place, (left, right) in enumerate(pairwise(tokens), 1):
            if not self.touch(left, right):
                tokens[place] = JOINER + right
        return tokens

    def _rank(self, piece: str, edge: str) -> int:
        if edge.isalnum() or combines(edge):
            return 2
        return int(piece in self._closers or piece in _OPENERS)

    def spaces(self, tokens: Sequence[str]) -> list[bool]:
        """Whether a space comes before each token."""
        return [False, *(not self.touch(*pair) for pair in pairwise(tokens))][: len(tokens)]

    def text(self, tokens: Sequence[str]) -> str:
        spaced = zip(self.spaces(tokens), tokens, strict=True)
        return "".join(" " * space + token.strip(JOINER) for space, token in spaced)
