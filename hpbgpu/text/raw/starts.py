"""Whether a translation starts with a capital.

It follows the input, unless the corpus shows otherwise: for input of that case, for a first word
such as `git`, or for the kind of text that the source's words give away. A logistic regression
weighs those clues, and starts from the input's case.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from hpbgpu.text.raw.casing import CAPITAL, CASELESS, LOWER, TITLE, UPPER
from hpbgpu.text.raw.regression import clue_weights
from hpbgpu.text.raw.scripts import is_stop

_PRIOR = 1.0  # the log odds that the output follows the input, before any evidence
_MARGIN = 0.3  # the log odds against that, which evidence must reach
_PENALTY = 3.0  # on the squared weights


def clues(case: str, source: Sequence[str], first_word: str) -> list[str]:
    """The first is the input's case. `first_word` is the translation's."""
    case = CAPITAL if case in (TITLE, UPPER) else case
    ending = "stop" if source and is_stop(source[-1]) else "open"
    found = [f"ends {ending}", f"gives {first_word}", f"starts {''.join(source[:1])}"]
    found += [f"has {piece}" for piece in dict.fromkeys(source)]
    return [case, *(f"{case} {clue}" for clue in found)]


def _expected(case: str, usual: bool) -> float:
    """1 for a capital and -1 for none. `usual` is what the target's lines mostly do."""
    return 1.0 if (usual if case == CASELESS else case != LOWER) else -1.0


def takes_capital(weights: Mapping[str, float], found: Sequence[str], usual: bool) -> bool:
    odds = (_PRIOR + _MARGIN) * _expected(found[0], usual)
    return odds + sum(weights.get(clue, 0.0) for clue in found) > 0


def learn_starts(lines: Iterable[tuple[list[str], bool]], usual: bool) -> dict[str, float]:
    """The clues' weights, from each line's `clues` and whether it got a capital."""
    lines = list(lines)
    prior = _PRIOR * np.array([_expected(found[0], usual) for found, _ in lines])
    capitals = np.array([capital for _, capital in lines], np.float64)
    return clue_weights([found for found, _ in lines], capitals, prior, _PENALTY)
