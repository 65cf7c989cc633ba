"""Whether a translation starts with a capital, or is all in capitals.

It follows the input, unless the corpus shows otherwise for input of that case. The corpus may
also show otherwise for one first word, such as `git`, or for lines that end in a stop.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence

from hpbgpu.text.raw.casing import CAPITAL, CASELESS, LOWER, TITLE, UPPER
from hpbgpu.text.raw.scripts import is_stop

_PRIOR_LINES = 3.0  # what a wider context's share counts for in a narrower one


def contexts(case: str, source: Sequence[str], first_word: str) -> list[str]:
    """From the widest to the narrowest. `first_word` is the translation's."""
    case = CAPITAL if case in (TITLE, UPPER) else case
    ending = f"{case} {'stop' if source and is_stop(source[-1]) else 'open'}"
    return [case, ending, f"{ending} {first_word}"]


def takes_capital(table: Mapping[str, bool], keys: Sequence[str], usual: bool) -> bool:
    """`usual` is what the target's lines mostly do, for input that has no case."""
    answer = usual if keys[0] == CASELESS else keys[0] != LOWER
    for key in keys:
        answer = table.get(key, answer)
    return answer


def learn_starts(lines: Iterable[tuple[list[str], bool]], usual: bool) -> dict[str, bool]:
    """From each line's `contexts`, and whether it got a capital. Only exceptions are kept."""
    seen, capitals = Counter[tuple[str, ...]](), Counter[tuple[str, ...]]()
    for keys, capital in lines:
        for depth in range(1, len(keys) + 1):
            seen[tuple(keys[:depth])] += 1
            capitals[tuple(keys[:depth])] += capital
    shares: dict[tuple[str, ...], float] = {}
    table: dict[str, bool] = {}
    for path in sorted(seen):  # a context comes before those inside it
        expected = takes_capital(table, path, usual)
        prior = shares.get(path[:-1], 0.75 if expected else 0.25)
        shares[path] = (capitals[path] + _PRIOR_LINES * prior) / (seen[path] + _PRIOR_LINES)
        if (shares[path] > 0.5) != expected:
            table[path[-1]] = not expected
    return table
