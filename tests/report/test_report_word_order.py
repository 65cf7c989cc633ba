"""RIBES, against worked examples and a search over all n-grams."""

import math

import numpy as np
import pytest

from hpbgpu.report.word_order import _place, ribes

HISTORY = "he was interested in world history because he read the book"


@pytest.mark.parametrize(
    ("hypothesis", "reference", "wanted"),
    [
        # The word before is tried first, as in NTT's scorer, so "because he" places the second
        # "he", and the places are 7 8 9 10 6 7 1 2 3 4 5.
        ("he read the book because he was interested in world history", HISTORY, 17 / 55),
        ("bob hit john yesterday", "john hit bob yesterday", 3 / 6),
        ("a b c d", "a b c d", 1),
        ("d c b a", "a b c d", 0),
        ("a x c y", "a b c d", 0.5**0.25),
        ("a b", "a b c d", math.exp(1 - 4 / 2) ** 0.1),
        ("a", "a", 1),
        ("a x", "a b", 0),
        ("", "a", 0),
        ("a", "", 0),
    ],
)
def test_worked_examples(hypothesis, reference, wanted):
    assert ribes(hypothesis.split(), [reference.split()]) == pytest.approx(wanted)


def test_the_best_reference_counts():
    assert ribes(list("abc"), [list("cba"), list("abc")]) == 1


def test_a_word_is_placed_by_the_shortest_unique_ngram():
    def starts(text, ngram):
        return [n for n in range(len(text)) if text.startswith(ngram, n)]

    def slowly(hypothesis, reference, at):
        for width in range(len(hypothesis)):
            for start in (at - width, at):
                if start >= 0 and start + width < len(hypothesis):
                    ngram = hypothesis[start : start + width + 1]
                    if len(starts(hypothesis, ngram)) == len(starts(reference, ngram)) == 1:
                        return starts(reference, ngram)[0] + at - start
        return None

    random = np.random.default_rng(0)
    for _ in range(300):
        texts = ["".join(random.choice(list("abc"), random.integers(1, 10))) for _ in range(2)]
        for at in range(len(texts[0])):
            assert _place(*texts, at) == slowly(*texts, at)
