"""What a token is made of: its characters, and the signs that say how it is written."""

from __future__ import annotations

import unicodedata

JOINER = "\uffed"  # at a token's edge: no space goes there
SPACER = "\uffee"  # at a token's edge: a space goes there, though the corpus seldom has one
NO_CAPITAL = "\uffec"  # after a stop: the next word gets no capital
SIGNS = JOINER + SPACER + NO_CAPITAL
# Han, kana, and their full-width punctuation.
CJK = "\u3001-\u30ff\u3400-\u4dbf\u4e00-\u9fff\uf900-\ufaff\uff01-\uff9f\U00020000-\U000323af"
_ZERO_WIDTH_JOINERS = "\u200c\u200d"


def bare(token: str) -> str:
    return token.strip(SIGNS)


def is_word(token: str) -> bool:
    return token.isalnum() or any(map(str.isalnum, token))


def combines(character: str) -> bool:
    """Whether it is written as a part of the character before it."""
    return (
        unicodedata.category(character)[0] == "M"
        or character in _ZERO_WIDTH_JOINERS
        or "\U0001f3fb" <= character <= "\U0001f3ff"  # skin tones
    )
