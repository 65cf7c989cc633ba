"""The extra `memory`, against a plain reading of its definition."""

import math
from collections import Counter
from itertools import pairwise

import numpy as np
import pytest

from hpbgpu import Translator
from hpbgpu.core.arrays import Ragged
from hpbgpu.core.errors import DamageError
from hpbgpu.rescoring import memory


def ngrams(words):
    marked = ["<", *words, ">"]
    return Counter([*marked, *pairwise(marked)])


def naive_agreement(pairs, source, translation, common):
    sides = [set(ngrams(words)) - {"<", ">"} for words in (source, *(s for s, _ in pairs))]
    counts = Counter(term for terms in sides[1:] for term in terms)

    def product(terms):
        return sum(math.log((1 + len(pairs)) / counts[t]) for t in terms if 0 < counts[t] <= common)

    near = [
        (shared / math.sqrt(product(sides[0]) * product(terms)), target)
        for terms, (_, target) in zip(sides[1:], pairs, strict=True)
        if (shared := product(sides[0] & terms))
    ]
    near = sorted(near, reverse=True)[: memory.NEIGHBOURS]
    total, expected = sum(math.exp(memory.SHARPNESS * cosine) for cosine, _ in near), Counter()
    for cosine, target in near:
        share = math.exp(memory.SHARPNESS * cosine) / total
        expected.update({ngram: share * count for ngram, count in ngrams(target).items()})
    return sum(min(count, expected[ngram]) for ngram, count in ngrams(translation).items())


@pytest.mark.parametrize("common", [1000, 14])
def test_agreement_is_with_the_nearest_sentences(monkeypatch, common):
    monkeypatch.setattr(memory, "_COMMON", common)
    random = np.random.default_rng(0)

    def lines(count, words):
        return [random.integers(4, words, random.integers(4, 9)).tolist() for _ in range(count)]

    pairs = list(zip(lines(40, 18), lines(40, 10), strict=True))
    sources, translations = [*lines(6, 20), [], [99]], [*lines(23, 11), []]
    index = memory.Index.of(*map(Ragged.from_rows, zip(*pairs, strict=True)))
    sentences = np.repeat(np.arange(8), 3)
    found = memory.agreement(index, *map(Ragged.from_rows, (sources, translations)), sentences)
    truth = [
        naive_agreement(pairs, sources[sentence], translation, common)
        for sentence, translation in zip(sentences, translations, strict=True)
    ]
    np.testing.assert_allclose(found, truth, rtol=1e-4)
    assert len(set(truth)) > 15


def test_a_large_corpus_is_sampled_and_damage_is_found(monkeypatch):
    monkeypatch.setattr(memory, "MOST_TOKENS", 4)
    text = Ragged.from_rows([[word] for word in range(4, 14)])
    index = memory.Index.of(text, text)
    index.check()
    assert index.targets.values.tolist() == [4, 7, 10, 13]
    with pytest.raises(DamageError, match="memory's sentences"):
        index._replace(scales=index.scales[:-1]).check()


def test_a_distant_word_picks_the_term(train, tmp_path):
    """No rule or n-gram reaches from the first word to the last."""
    pairs = [("fluss a b c d e bank", "river a b c d e shore")] * 2
    pairs += [("geld a b c d e bank", "money a b c d e bank")] * 3
    links = " ".join(f"{place}-{place}" for place in range(7))
    for suffix, lines in (
        *zip(("de", "en"), zip(*pairs, strict=True), strict=True),
        ("align", [links] * 5),
    ):
        (tmp_path / f"train.{suffix}").write_text("\n".join(lines) + "\n")
    data = {"train": tmp_path / "train", "alignment": tmp_path / "train.align"}
    outputs = []
    for extras in ("none", "memory"):
        settings = {"reordering": "none", "extras": extras, "grammar": {"max_span": 2}}
        model = Translator.load(train(tmp_path / extras, data, **settings))
        outputs += [line.split()[-1] for line in model.translate([pairs[0][0], pairs[-1][0]])]
    assert outputs == ["bank", "bank", "shore", "bank"]
