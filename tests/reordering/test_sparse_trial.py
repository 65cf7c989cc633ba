"""The trial of sparse orientation features: it reads gaps rightly, and can find a gain."""

import numpy as np
import pytest

from benchmarks.sparse_orientation import count_matrix, gaps_of, held_out_bleu
from hpbgpu.core.arrays import Ragged
from hpbgpu.core.parallel.runtime import choose_runtime
from hpbgpu.translation.engine import Engine
from hpbgpu.tune.pool import Pool


def test_gaps_have_the_words_that_they_translate(model):
    engine = Engine.load(model, choose_runtime("cpu", threads=1))
    system = engine.system
    found = engine.decoder.decode([["der", "mann", "hat", "das", "buch", "gekauft", "."]], 1)
    _, _, words = gaps_of(found.trace, system.features[-1])
    english = {"der": "the", "mann": "man", "hat": "has", "das": "the", "buch": "book"}
    english |= {"gekauft": "bought", ".": "."}
    source, [target] = list(english), found.tokens(system.target)
    assert target == ["the", "man", "has", "bought", "the", "book", "."] and len(words)
    for row in words.tolist():
        start, end = (source.index(system.source.words[word]) for word in row[:2])
        inside = [english[word] for word in source[start : end + 1]]
        spans = (target[first : first + len(inside)] for first in range(len(target)))
        ends = {(span[0], span[-1]) for span in spans if sorted(span) == sorted(inside)}
        assert tuple(system.target.words[word] for word in row[4:]) in ends


@pytest.mark.filterwarnings("ignore:Sparse CSR")
def test_a_sparse_feature_that_marks_the_better_entry_is_learnt():
    poor, perfect = [4, 3, 2, 1, 8, 7, 6, 5, 8], [8, 7, 6, 5, 8, 7, 6, 5, 8]
    statistics = np.array([poor, perfect] * 20, np.int32)
    pool = Pool(np.repeat(np.arange(20), 2), np.zeros((40, 1), np.float32), statistics)
    counts = count_matrix(pool, Ragged.from_rows([[3], [7]] * 20))
    assert held_out_bleu(pool, counts, np.ones(1), np.inf) < 50
    assert held_out_bleu(pool, counts, np.ones(1), 0.1) == pytest.approx(100)
