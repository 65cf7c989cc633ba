"""Facts about characters, from Unicode. Facts about a language come from its corpus."""

from __future__ import annotations

from functools import lru_cache

import regex

# The insides of character classes, for `regex`. These scripts put no spaces between words.
UNSPACED = (
    r"\p{scx=Han}\p{scx=Hiragana}\p{scx=Katakana}\p{Thai}\p{Lao}\p{Khmer}\p{Myanmar}\p{Tibetan}"
)
INVISIBLE = "\u00ad\u061c\u200e\u200f\u202a-\u202e\u2060\u2066-\u2069"
ZERO_WIDTH_SPACE = "\u200b"
FIXED_SPACES = "\u00a0\u2007\u2009\u202f"  # those that typography asks for
APOSTROPHES = "'’"

# Each opening quote with the closing ones that some language gives it, the commonest first.
QUOTES = {
    **{'"': '"', "'": "'", "`": "'`´’", "“": "”", "‘": "’", "„": '“”"', "‚": "‘’'", "”": "”“"},
    **{"«": "»", "»": "«»", "‹": "›", "›": "‹›", "’": "’‘", "「": "」", "『": "』", "〝": "〞〟"},
}
QUOTE_MARKS = frozenset("".join([*QUOTES, *QUOTES.values()]))
# Round, square and curly. Translation may change a bracket's width, but not its kind.
OPENING_BRACKETS = {"(": 0, "（": 0, "[": 1, "［": 1, "【": 1, "{": 2, "｛": 2}
CLOSING_BRACKETS = dict(zip(")）]］】}｝", OPENING_BRACKETS.values(), strict=True))

_PLAIN = str.maketrans(
    dict.fromkeys("‘’‚‹›ʼ", "'")
    | dict.fromkeys("“”„«»", '"')
    | dict.fromkeys("‐‑", "-")
    | {"…": "..."}
    | dict(zip("ﬀﬁﬂﬃﬄ", ["ff", "fi", "fl", "ffi", "ffl"], strict=True))
    | {chr(code): chr(code - 0xFEE0) for code in range(0xFF01, 0xFF5F)}  # full width
)
_INVISIBLE = regex.compile(f"[{INVISIBLE}]")
_UNSPACED = regex.compile(f"[{UNSPACED}\uff01-\uff60]")
_HANGUL = regex.compile(r"\p{Hangul}")
_STOP = regex.compile(r"\p{Sentence_Terminal}")


def visible(text: str) -> str:
    """Without soft hyphens and direction marks."""
    return text if text.isascii() else _INVISIBLE.sub("", text)


def plain(text: str) -> str:
    """As a typewriter would have it, for finding a word however it was typeset."""
    return text if text.isascii() else visible(text).translate(_PLAIN)


@lru_cache(1 << 14)
def is_unspaced(character: str) -> bool:
    return _UNSPACED.match(character) is not None


def is_hangul(character: str) -> bool:
    """Korean has spaces, but its particles touch any word, span or tag before them."""
    return _HANGUL.match(character) is not None


@lru_cache(1 << 16)
def is_stop(piece: str) -> bool:
    """Whether it can end a sentence. An ellipsis seldom does."""
    return _STOP.fullmatch(piece) is not None
