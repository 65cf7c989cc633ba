"""The phrases of the corrections, as offers that compete with the model's own rules.

The model's language models have not seen the corrections, and underrate their words. So an offer
is rewarded for each word, as far as its line is like the corrections. In other lines, it serves
only where the model has nothing good.
"""

from __future__ import annotations

import json
import math
from collections import defaultdict
from collections.abc import Sequence
from itertools import groupby

from hpbgpu.adapt.corrections import LONGEST_PHRASE
from hpbgpu.adapt.store import Phrase, Store
from hpbgpu.search.offers import Offer

_MOST_OFFERS = 5  # for one source side
# Chosen on the development text that docs/results.md names. First, counts:
_LATEST_GAIN = 1.5  # multiplies that of a source side's latest translation
_UNSEEN, _TRAINED_SHARE = 0.5, 0.5  # of other translations; of each count in training
# Then natural logs, which take the place of a rule's two translation probabilities.
_SHARPNESS, _TARGET_REWARD, _SOURCE_COST, _UNLIKE_COST = 3.0, 5.0, 1.0, 6.0
_LEXICAL_COST = 1.0  # for each word, in the place of the lexical weights
_ALIKE_SHARE = 0.3  # of a line's tokens


def learnt_offers(store: Store, lines: Sequence[Sequence[str]]) -> list[dict[int, list[Offer]]]:
    """For each line, by token: the offers that start there."""
    spans = [
        [
            (start, " ".join(tokens[start:end]))
            for start in range(len(tokens))
            for end in range(start + 1, min(start + LONGEST_PHRASE, len(tokens)) + 1)
        ]
        for tokens in lines
    ]
    phrases = store.phrases(list({text for line in spans for _, text in line}))
    by_side = {side: list(some) for side, some in groupby(phrases, lambda phrase: phrase.source)}
    found = []
    for tokens, line in zip(lines, spans, strict=True):
        matched = [(start, by_side[text]) for start, text in line if text in by_side]
        likeness, by_token = _likeness(matched, len(tokens)), defaultdict[int, list[Offer]](list)
        for start, some in matched:
            by_token[start] += _offers(some, likeness)
        found.append(dict(by_token))
    return found


def _likeness(matched: list[tuple[int, list[Phrase]]], length: int) -> float:
    """From 0 to 1, by how much of a line lies in phrases that only the corrections have."""
    is_new = [False] * length
    for start, (phrase, *_) in matched:
        if not phrase.trained:
            width = phrase.source.count(" ") + 1
            is_new[start : start + width] = [True] * width
    return min(sum(is_new) / (length + 2) / _ALIKE_SHARE, 1)


def _offers(phrases: list[Phrase], likeness: float) -> list[Offer]:
    """`phrases` are those of one source side, the latest first."""
    amounts = [phrase.amount for phrase in phrases]
    amounts[0] *= _LATEST_GAIN
    total, offers = sum(amounts) + _UNSEEN + _TRAINED_SHARE * phrases[0].trained, []
    for place in sorted(range(len(phrases)), key=lambda at: -amounts[at])[:_MOST_OFFERS]:
        source, target = (tuple(side.split(" ")) for side in phrases[place][:2])
        score = _SHARPNESS * math.log(amounts[place] / total) - _UNLIKE_COST * (1 - likeness)
        score += likeness * (_TARGET_REWARD * len(target) - _SOURCE_COST * len(source))
        scores = score, -_LEXICAL_COST * len(source), score, -_LEXICAL_COST * len(target)
        offers.append(Offer(source, target, json.loads(phrases[place].links), scores))
    return offers
