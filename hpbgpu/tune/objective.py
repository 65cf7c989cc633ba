"""What the tuners maximise: the contract of `tuning.metric`.

A `Metric` gives each hypothesis a row of statistics that add up over sentences, and `objective`
scores their sum. A row always starts with BLEU's statistics, so that every run has a dev BLEU and
a length in tokens. For raw text two lengths in characters follow, and for chrF++ its own
statistics, which start with those. So a row's width tells which metric it is for, and no tuner or
kernel needs to be told.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Protocol

import numpy as np

from hpbgpu.core.arrays import Array, Ragged
from hpbgpu.core.jit import kernel
from hpbgpu.tune.bleu import LENGTH, REFERENCE_LENGTH, STATISTICS, References, bleu, sentence_bleu
from hpbgpu.tune.chrf import CHARACTERS, REFERENCE_CHARACTERS, best_statistics, chrf
from hpbgpu.tune.spelling import Spelled, Speller, characters, scored_tokens

# chrF++ weighs recall, so it would rise with the length far beyond the references'. Past this
# ratio a penalty falls faster than any matches can rise. It leaves unseen text room under 1.05.
LONGEST = 1.03
# Where BLEU's tokens are parts of words, it would rise with a litter of short ones. So under this
# ratio of characters they get a brevity penalty too.
SHORTEST = 0.98
_WIDEST_BLEU = STATISTICS + 2


class Metric(Protocol):
    def statistics(self, hypotheses: Ragged, sentences: Array) -> Array:
        """(hypotheses, columns) int32, from word ids and each hypothesis's sentence."""


def metric_of(name: str, references: Sequence[Ragged], spell: Speller) -> Metric:
    """Each of `references` has one row a sentence."""
    if name == "bleu" and spell.tokenizer is None:
        return References.of(references)
    return _OnText(references, spell, name == "chrf")


class _OnText:
    """Counts what the reported scores count. References are written as hypotheses are."""

    def __init__(self, references: Sequence[Ragged], spell: Speller, chrf: bool) -> None:
        self._spell = spell
        texts = [spell.written(each, np.arange(each.rows)) for each in references]
        self._bleu = References.of(list(map(self._tokens, references, texts)))
        self._spelled = list(map(Spelled.of, texts)) if chrf else []
        self._characters = np.column_stack(list(map(characters, texts)))

    def statistics(self, hypotheses: Ragged, sentences: Array) -> Array:
        text = self._spell.written(hypotheses, sentences)
        found = self._bleu.statistics(self._tokens(hypotheses, text), sentences)
        if self._spelled:
            return np.hstack([found, best_statistics(self._spelled, Spelled.of(text), sentences)])
        written, wanted = characters(text), self._characters[sentences]
        nearest = wanted[np.arange(len(written)), np.abs(wanted - written[:, None]).argmin(1)]
        return np.column_stack([found, written, nearest]).astype(np.int32)

    def _tokens(self, words: Ragged, text: Ragged) -> Ragged:
        return scored_tokens(text, self._spell.tokenizer) if self._spell.tokenizer else words


@kernel
def objective(totals: Array) -> float:
    """From 0 to 100, given summed statistics in 64 bits."""
    if len(totals) <= _WIDEST_BLEU:
        return bleu(totals) * character_penalty(totals)
    return chrf(totals[STATISTICS:]) * length_penalty(length_ratio(totals))


def sentence_objectives(statistics: Array) -> Array:
    """From 0 to 1, for each row on its own."""
    if statistics.shape[1] <= _WIDEST_BLEU:
        return sentence_bleu(statistics)
    scores = np.empty(len(statistics))
    _score_rows(statistics.astype(np.int64), scores)
    return scores / 100


@kernel
def _score_rows(statistics: Array, scores: Array) -> None:
    for row in range(len(scores)):
        scores[row] = objective(statistics[row])


def plain_chrf(totals: Array) -> float | None:
    """chrF++ with no penalty, if these are its statistics."""
    return chrf(totals[STATISTICS:]) if len(totals) > _WIDEST_BLEU else None


@kernel
def length_ratio(totals: Array) -> float:
    """Of the hypotheses to their references in tokens; for chrF++, in characters if larger."""
    ratio = totals[LENGTH] / max(totals[REFERENCE_LENGTH], 1)
    if len(totals) > _WIDEST_BLEU:
        own = totals[STATISTICS:]
        ratio = max(ratio, own[CHARACTERS] / max(own[REFERENCE_CHARACTERS], 1))
    return float(ratio)


@kernel
def length_penalty(ratio: float) -> float:
    """The factor on chrF++ that does for long output what BLEU's brevity penalty does for short."""
    return (LONGEST / max(ratio, LONGEST)) ** 2


@kernel
def character_penalty(totals: Array) -> float:
    """The factor on raw text's BLEU for too few characters."""
    if len(totals) != _WIDEST_BLEU:
        return 1.0
    written, wanted = totals[STATISTICS + CHARACTERS], totals[STATISTICS + REFERENCE_CHARACTERS]
    return float(np.exp(min(0.0, 1 - SHORTEST * wanted / max(written, 1))))
