"""The tuner's BLEU, against sacreBLEU."""

import numpy as np
import pytest
from sacrebleu.metrics import BLEU

from hpbgpu.core.arrays import Ragged
from hpbgpu.tune.bleu import References, bleu


def sentences(random, count, words, longest):
    return [random.integers(words, size=random.integers(longest)).tolist() for _ in range(count)]


def text(rows):
    return [" ".join(map(str, row)) for row in rows]


@pytest.mark.parametrize("references", [1, 2, 4])
@pytest.mark.parametrize(("words", "longest"), [(2, 30), (5, 12), (40, 8), (3, 4), (1000, 9)])
def test_statistics_and_score_are_sacrebleus(references, words, longest):
    random = np.random.default_rng([references, words])
    sets = [sentences(random, 15, words, longest) for _ in range(references)]
    owners = np.concatenate([np.repeat(np.arange(15), 3), random.integers(15, size=20)])
    hypotheses = sentences(random, len(owners), words, longest)
    found = References.of(list(map(Ragged.from_rows, sets))).statistics(
        Ragged.from_rows(hypotheses), owners
    )

    metric = BLEU(tokenize="none")
    lines, wanted = text(hypotheses), [text(rows[n] for n in owners) for rows in sets]
    for number, row in enumerate(found):
        one = metric.corpus_score([lines[number]], [[each[number]] for each in wanted])
        assert row.tolist() == [*one.counts, *one.totals, one.ref_len]
        assert bleu(row.astype(np.int64)) == pytest.approx(one.score)
    assert bleu(found.sum(0, np.int64)) == pytest.approx(metric.corpus_score(lines, wanted).score)


def test_empty_references_and_hypotheses_score_zero():
    references = References.of([Ragged.from_rows([[], []])])
    found = references.statistics(Ragged.from_rows([[], [1, 2, 3, 4, 5]]), np.arange(2))
    assert found.tolist() == [[0] * 9, [0, 0, 0, 0, 5, 4, 3, 2, 0]]
    assert bleu(found.sum(0, np.int64)) == 0
