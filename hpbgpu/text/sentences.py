"""Where sentences begin in a line of tokens, and where to cut a long line."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import pairwise

from hpbgpu.text.limits import MOST_SEGMENT_TOKENS
from hpbgpu.text.tokens import JOINER, is_word

SPACE = "▁"  # the token for a space, with `text=chars`
_STOPS = frozenset(".!?。！？．।॥؟۔")
_PAUSES = frozenset(",;:，、；：،؛")
_CLOSING = frozenset(")]」』）”")


def sentence_starts(tokens: Sequence[str]) -> Iterator[int]:
    """The first token of each sentence but the first."""
    stop = ""
    for place, token in enumerate(tokens):
        if token in _STOPS:
            stop = token
        elif stop and token[0] == JOINER:
            # A closing quote. After "Who?" or "Stop!" the sentence often goes on.
            stop = "" if stop in "?!" or is_word(token) else stop
        elif stop and token not in _CLOSING and token != SPACE:
            if token not in _PAUSES:
                yield place
            stop = ""


def first_words(tokens: Sequence[str]) -> Iterator[int]:
    """The first word of each sentence, past any opening punctuation."""
    for start, end in pairwise([0, *sentence_starts(tokens), len(tokens)]):
        first = next((place for place in range(start, end) if is_word(tokens[place])), None)
        if first is not None:
            yield first


def split_line(tokens: Sequence[str], most: int = MOST_SEGMENT_TOKENS) -> list[Sequence[str]]:
    """A line of over `most` tokens as its sentences, with long ones cut again, at commas if any."""
    if len(tokens) <= most:
        return [tokens]
    cuts = [0]
    for end in [*sentence_starts(tokens), len(tokens)]:
        while end - cuts[-1] > most:
            late = range(cuts[-1] + most, cuts[-1] + most // 2, -1)
            cuts.append(max(late, key=lambda cut: _ease(tokens[cut - 1])))
        cuts.append(end)
    return [tokens[start:end] for start, end in pairwise(cuts)]


def _ease(token: str) -> int:
    return 2 if token in _PAUSES else token == SPACE
