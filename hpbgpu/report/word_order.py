"""RIBES (Isozaki et al., 2010): how far the words that match a reference are in its order."""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import combinations

ALPHA, BETA = 0.25, 0.10  # the powers of the precision and of the brevity penalty

Words = Sequence[str]


def ribes(hypothesis: Words, references: Sequence[Words]) -> float:
    """From 0 to 1, against the reference that gives most."""
    return max(_against(hypothesis, reference) for reference in references)


def _against(hypothesis: Words, reference: Words) -> float:
    found = (_place(hypothesis, reference, at) for at in range(len(hypothesis)))
    places = [place for place in found if place is not None]
    if len(places) < 2 and not len(places) == len(reference) == 1:
        return 0.0
    rising = [first < second for first, second in combinations(places, 2)] or [True]
    kendall = sum(rising) / len(rising)  # (tau + 1) / 2
    brevity = min(1.0, math.exp(1 - len(reference) / len(hypothesis)))
    return float(kendall * (len(places) / len(hypothesis)) ** ALPHA * brevity**BETA)


def _place(hypothesis: Words, reference: Words, at: int) -> int | None:
    """Where the word stands in the reference, by the least context that is unique in both."""
    texts = hypothesis, reference
    same = [[n for n, word in enumerate(text) if word == hypothesis[at]] for text in texts]
    # For the context on each side, where it still matches in the two texts.
    matches = {-1: same, 1: same}
    for width in range(len(hypothesis)):
        for side, places in list(matches.items()):
            edge = at + side * width
            if not places[1] or not 0 <= edge < len(hypothesis):
                del matches[side]
                continue
            own, theirs = matches[side] = [
                [n for n in kept if _word(text, n + side * width) == hypothesis[edge]]
                for text, kept in zip(texts, places, strict=True)
            ]
            if len(own) == len(theirs) == 1:
                return theirs[0]
        if not matches:
            break
    return None


def _word(text: Words, at: int) -> str | None:
    return text[at] if 0 <= at < len(text) else None
