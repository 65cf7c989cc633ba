"""One style of quotes for a line, where the corpus has several.

The search picks each pair by the few words around it. A corpus's styles go with its kinds of
text, which the whole source line tells better.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from itertools import pairwise

import numpy as np

from hpbgpu.text.raw.draft import Draft
from hpbgpu.text.raw.pairs import quotations
from hpbgpu.text.raw.regression import clue_weights
from hpbgpu.text.tokens import bare

Styles = Mapping[str, Mapping[str, float]]  # by its two marks, the weights of the clues for it

_LEAST_LINES, _LEAST_SHARE = 20, 0.02  # of a style
_MARGIN = 2.0  # log odds, for the style that the search chose
_PENALTY = 1.0


def _clues(source: Sequence[str]) -> list[str]:
    return list(dict.fromkeys(["any", *source, *map(" ".join, pairwise(["", *source, ""]))]))


def _styles(tokens: Sequence[str], pairs: Iterable[tuple[int, int]]) -> list[str]:
    return [bare(tokens[first]) + bare(tokens[last]) for first, last in pairs]


def learn_styles(lines: Iterable[tuple[Sequence[str], Sequence[str]]]) -> Styles:
    """From each pair's source pieces and target tokens."""
    found = ((source, set(_styles(tokens, quotations(tokens)))) for source, tokens in lines)
    quoting = [(_clues(source), styles.pop()) for source, styles in found if len(styles) == 1]
    clues, used = [each for each, _ in quoting], [style for _, style in quoting]
    least = max(_LEAST_LINES, _LEAST_SHARE * len(used))
    common = sorted(style for style, count in Counter(used).items() if count >= least)
    if len(common) < 2:
        return {}
    return {style: clue_weights(clues, np.array(used) == style, 0, _PENALTY) for style in common}


def restyle(draft: Draft, source: Sequence[str], source_tokens: Sequence[str], of: Styles) -> None:
    """Quotes within quotes, or a source with two styles, may need several, and are left alone."""
    tokens = [word.token for word in draft.words]
    pairs = quotations(tokens)
    if not pairs or any(later[0] < pair[1] for pair, later in pairwise(pairs)):
        return
    if len(set(_styles(source_tokens, quotations(source_tokens)))) > 1:
        return
    clues, chosen = _clues(source), _styles(tokens, pairs)

    def odds(style: str) -> float:
        evidence = sum(of[style].get(clue, 0.0) for clue in clues)
        return evidence + _MARGIN * chosen.count(style) / len(chosen)

    best = max(of, key=odds)
    for pair in pairs:
        for place, mark in zip(pair, best, strict=True):
            word = draft.words[place]
            word.token, word.text = word.token.replace(word.text, mark), mark
