"""A slot with its quotes as one token, so that rules and n-grams reach further across it."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Container, Iterable, Iterator, Sequence

from hpbgpu.text.raw.scripts import QUOTES
from hpbgpu.text.raw.spans import SLOTS
from hpbgpu.text.tokens import JOINER

_QUOTED = re.compile(f"(.{JOINER})({'|'.join(sorted(SLOTS))})({JOINER}.)")
_LEAST_SEEN = 5  # a rarer one stays three tokens, which training knows better


def _quoted_slots(tokens: Sequence[str]) -> Iterator[tuple[int, str]]:
    for place in range(1, len(tokens) - 1):
        if tokens[place] in SLOTS:
            joined = "".join(tokens[place - 1 : place + 2])
            if _QUOTED.fullmatch(joined) and joined[-1] in QUOTES.get(joined[0], ""):
                yield place, joined


def learn_quoted(lines: Iterable[Sequence[str]]) -> list[str]:
    counts = Counter(joined for tokens in lines for _, joined in _quoted_slots(tokens))
    return sorted(joined for joined, count in counts.items() if count >= _LEAST_SEEN)


def merged(tokens: Sequence[str], known: Container[str]) -> dict[int, str]:
    """The tokens by their places. A `known` quoted slot has the slot's place."""
    found = dict(enumerate(tokens))
    for place, joined in _quoted_slots(tokens) if known else ():
        if joined in known:
            found[place] = joined
            del found[place - 1], found[place + 1]
    return found


def parts(token: str) -> tuple[str, ...]:
    """The tokens that `merged` made this one of."""
    quoted = _QUOTED.fullmatch(token) if token[1:2] == JOINER else None
    return quoted.groups() if quoted else (token,)
