"""Long lines are split, translated and joined; limits are named."""

import itertools
import random

import numpy as np
import pytest

import hpbgpu
from hpbgpu.core.arrays import Ragged
from hpbgpu.search.chart.decoder import ChartDecoder
from hpbgpu.text.sentences import split_line
from hpbgpu.translation import long_lines as pieces


@pytest.fixture(scope="module")
def translator(model):
    return hpbgpu.Translator.load(model, threads=1, search={"pop_limit": 30})


@pytest.fixture(scope="module")
def sentences(corpus):
    lines = (corpus / "test.de").read_text("utf-8").splitlines()
    return [f"name{number} {line}" for number, line in enumerate(lines * 3)]


@pytest.mark.parametrize("seed", range(20))
def test_pieces_are_short_and_lose_no_token(seed):
    chance = random.Random(seed)
    alphabet = ["a"] * chance.randrange(1, 40) + chance.sample([".", ",", ")", '￭"', "▁"], 2)
    tokens = chance.choices(alphabet, k=chance.randrange(1, 300))
    found = split_line(tokens, 20)
    assert list(itertools.chain(*found)) == tokens
    assert all(1 <= len(piece) <= 20 for piece in found)


def test_cuts_come_after_sentences_and_then_after_commas():
    found = split_line([*"ab.", '￭"', *"cde,fgh!i"], 5)
    assert list(map(" ".join, found)) == ['a b . ￭"', "c d e ,", "f g h !", "i"]


@pytest.mark.parametrize("seed", range(10))
def test_best_sums_match_enumeration(seed):
    chance = np.random.default_rng(seed)
    rows = [-np.sort(chance.random(chance.integers(1, 7))) for _ in range(4)]
    size = int(chance.integers(1, 60))
    ways = itertools.product(*(range(len(row)) for row in rows))
    truth = sorted(ways, key=lambda way: -sum(row[at] for row, at in zip(rows, way, strict=True)))
    lists = Ragged.from_lengths(np.concatenate(rows), list(map(len, rows)))
    assert list(map(tuple, pieces.best_sums(lists, size).tolist())) == truth[:size]


def test_a_paragraph_translates_as_its_sentences_do(translator, sentences, monkeypatch):
    expected, longest, decode = translator.translate(sentences), [], ChartDecoder.decode

    def watched(self, batch, size=0):
        longest.append(max(map(len, batch)))
        return decode(self, batch, size)

    monkeypatch.setattr(ChartDecoder, "decode", watched)
    found = translator.translate([sentences[0], " ".join(sentences), "", sentences[1]])
    assert found == [expected[0], " ".join(expected), "", expected[1]]
    translator.translate(["der mann " * 1000])
    assert max(longest) == 200


def test_a_paragraphs_list_sums_its_sentences_lists(translator, sentences):
    apart, (joined,) = translator.nbest(sentences, 2), translator.nbest([" ".join(sentences)], 5)
    best = sum(own[0].total for own in apart)
    assert len({entry.text for entry in joined}) == 5
    assert joined[0].total == pytest.approx(best)
    assert joined[1].total == pytest.approx(best - min(a.total - b.total for a, b in apart))
    assert joined[0].features["LM"][0] == pytest.approx(sum(o[0].features["LM"][0] for o in apart))


def test_a_list_too_large_is_shortened_with_a_warning(translator, sentences, monkeypatch, caplog):
    line = " ".join(sentences)
    monkeypatch.setattr(pieces, "MOST_LISTED_TOKENS", 3 * len(line.split()))
    assert len(translator.nbest([line], 100)[0]) == 3
    assert "gets a list of 3" in caplog.text


def test_limits_are_named(translator, model, command):
    with pytest.raises(hpbgpu.HpbgpuError, match=r"line 2: .*1,000,000 characters"):
        translator.translate(["der", "a " * 500_001])
    with pytest.raises(hpbgpu.HpbgpuError, match="1 to 10000"):
        translator.nbest(["der"], 10_001)
    status, _, errors = command("decode", f"model={model}", "nbest.size=1000000000")
    assert status == 1 and "0 to 10000" in errors
    status, _, errors = command("train", "reordering=" + "[" * 5000 + "]" * 5000)
    assert status == 1 and "limit of 20 nested" in errors
