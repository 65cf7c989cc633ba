"""Learning the weights from the order that word links give.

The links say which pairs of words should swap, but not by which tree, and often no tree gets all
pairs right. So the tree is latent. A tree's *cost* is the pairs that it puts in the wrong order,
and a sentence's loss is

    ln Σ exp(score + margin × cost) − ln Σ exp(score − sharpness × cost)

over all trees: a smooth ramp loss. The second sum is over the good trees in effect, and lets the
model overrule a stray link. Cost adds up over swapped pairs as scores do, so both sums are exact.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hpbgpu.core.arrays import Array, Ragged
from hpbgpu.core.jit import Number, inline, kernel
from hpbgpu.preorder.btg.chart import COLUMNS, SWAP, Chart, empty_table, expectations, fold_swaps
from hpbgpu.preorder.btg.features import Features, Scorer, Templates, score_spans, swap_share
from hpbgpu.preorder.link_order import UNLINKED
from hpbgpu.settings.preorder import BtgSettings

LONGEST_EXAMPLE = 40  # words. A longer sentence is learnt from in parts, as time is cubic

_FEWEST_BITS, _MOST_BITS = 14, 21  # of a row's number
_SQUARES = COLUMNS - 1  # the spare column of a row holds AdaGrad's sum of squared gradients
_LEAST_GRADIENT = 0.01  # most spans have less, and are not updated
_BLOCK = 2000  # sentences in one call of the kernel, which Ctrl-C can't stop


class Examples(NamedTuple):
    offsets: Array  # (sentences + 1,)
    tokens: Array  # (tokens, ATTRIBUTES)
    ranks: Array  # (tokens,): where each stands in the target, or UNLINKED


class _Rates(NamedTuple):
    learning: float
    margin: float
    sharpness: float


class _Scratch(NamedTuple):
    features: Features
    chart: Chart
    scores: Array  # this and the next three are tables
    with_costs: Array
    predicted: Array
    wanted: Array


def learn_scorer(templates: Templates, examples: Examples, settings: BtgSettings) -> Scorer:
    """AdaGrad, a sentence at a time. No example may be longer than LONGEST_EXAMPLE."""
    lengths = Ragged(examples.ranks, examples.offsets).lengths
    assert lengths.max(initial=0) <= LONGEST_EXAMPLE
    bits = min(max(len(examples.ranks).bit_length() + 1, _FEWEST_BITS), _MOST_BITS)
    scorer = Scorer(templates, np.zeros((2**bits, COLUMNS), np.float32))
    tables = (empty_table(LONGEST_EXAMPLE) for _ in range(4))
    features, chart = Features.up_to(LONGEST_EXAMPLE, templates), Chart.up_to(LONGEST_EXAMPLE)
    scratch = _Scratch(features, chart, *tables)
    rates = _Rates(*map(float, (settings.learning_rate, settings.margin, settings.sharpness)))
    chance = np.random.default_rng(settings.seed)
    for _ in range(settings.epochs):
        shuffled = chance.permutation(np.flatnonzero(lengths > 1))
        for start in range(0, len(shuffled), _BLOCK):
            _learn(scorer, examples, shuffled[start : start + _BLOCK], rates, scratch)
    scorer.weights[:, _SQUARES] = 0
    return scorer


@kernel
def _learn(
    scorer: Scorer, examples: Examples, sentences: Array, rates: _Rates, scratch: _Scratch
) -> None:
    for sentence in sentences:
        start, end = examples.offsets[sentence], examples.offsets[sentence + 1]
        ranks = examples.ranks[start:end]
        score_spans(scorer, examples.tokens[start:end], scratch.features, scratch.scores)
        _expect(scratch, ranks, rates.margin, scratch.predicted)
        _expect(scratch, ranks, -rates.sharpness, scratch.wanted)
        _update(scorer.weights, scratch, len(ranks), rates.learning)


@inline
def _expect(scratch: _Scratch, ranks: Array, cost_weight: Number, counts: Array) -> None:
    scores = scratch.with_costs
    for start in range(len(ranks)):
        for end in range(start + 1, len(ranks) + 1):
            for column in range(COLUMNS):
                scores[start, end, column] = scratch.scores[start, end, column]
            if ranks[start] != UNLINKED and ranks[end - 1] != UNLINKED:
                scores[start, end, SWAP] += cost_weight * np.sign(ranks[end - 1] - ranks[start])
    fold_swaps(scores, len(ranks), scratch.chart)
    expectations(scores, len(ranks), scratch.chart, counts)


@inline
def _update(weights: Array, scratch: _Scratch, words: Number, rate: Number) -> None:
    for start in range(words):
        for end in range(start + 1, words + 1):
            gradient, square = scratch.wanted[start, end], 0.0
            for column in range(_SQUARES):
                gradient[column] -= scratch.predicted[start, end, column]
                gradient[column] *= swap_share(start, end) if column == SWAP else 1.0
                square += gradient[column] ** 2
            if square < _LEAST_GRADIENT**2:
                continue
            for row in scratch.features.rows[start, end]:
                weights[row, _SQUARES] += square
                step = rate / np.sqrt(1.0 + weights[row, _SQUARES])
                for column in range(_SQUARES):
                    weights[row, column] += step * gradient[column]
