"""What the tuners maximise: the contract of `tuning.metric`.

A `Metric` gives each hypothesis a row of statistics that add up over sentences, and `objective`
scores their sum. A row always starts with BLEU's statistics, so that every run has a dev BLEU and
a length in tokens. For chrF++ its own follow. So a row's width tells which metric it is for, and
no tuner or kernel needs to be told.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Protocol

import numpy as np

from hpbgpu.core.arrays import Array, Ragged
from hpbgpu.core.jit import kernel
from hpbgpu.tune.bleu import LENGTH, REFERENCE_LENGTH, STATISTICS, References, bleu, sentence_bleu
from hpbgpu.tune.chrf import CHARACTERS, REFERENCE_CHARACTERS, best_statistics, chrf
from hpbgpu.tune.spelling import Spelled, Speller, scored_tokens

# chrF++ weighs recall, so it would rise with the length far beyond the references'. Past this
# ratio a penalty falls faster than any matches can rise. It leaves unseen text room under 1.05.
LONGEST = 1.03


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

    def statistics(self, hypotheses: Ragged, sentences: Array) -> Array:
        text = self._spell.written(hypotheses, sentences)
        found = self._bleu.statistics(self._tokens(hypotheses, text), sentences)
        if not self._spelled:
            return found
        return np.hstack([found, best_statistics(self._spelled, Spelled.of(text), sentences)])

    def _tokens(self, words: Ragged, text: Ragged) -> Ragged:
        return scored_tokens(text, self._spell.tokenizer) if self._spell.tokenizer else words


@kernel
def objective(totals: Array) -> float:
    """From 0 to 100, given summed statistics in 64 bits."""
    if len(totals) == STATISTICS:
        return bleu(totals)
    return chrf(totals[STATISTICS:]) * length_penalty(length_ratio(totals))


def sentence_objectives(statistics: Array) -> Array:
    """From 0 to 1, for each row on its own."""
    if statistics.shape[1] == STATISTICS:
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
    return chrf(totals[STATISTICS:]) if len(totals) > STATISTICS else None


@kernel
def length_ratio(totals: Array) -> float:
    """Of the hypotheses to their references in tokens; for chrF++, in characters if larger."""
    ratio = totals[LENGTH] / max(totals[REFERENCE_LENGTH], 1)
    if len(totals) > STATISTICS:
        own = totals[STATISTICS:]
        ratio = max(ratio, own[CHARACTERS] / max(own[REFERENCE_CHARACTERS], 1))
    return float(ratio)


@kernel
def length_penalty(ratio: float) -> float:
    """The factor on chrF++ that does for long output what BLEU's brevity penalty does for short."""
    return (LONGEST / max(ratio, LONGEST)) ** 2
