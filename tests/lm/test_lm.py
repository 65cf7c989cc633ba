"""Estimating and querying language models, against the oracle and against KenLM."""

import gzip
import math
import random

import numpy as np
import pytest
import torch

from hpbgpu.core.streaming.workspace import Workspace
from hpbgpu.core.trie import build_trie
from hpbgpu.features.ngram.language_model_tensors import join, on_device
from hpbgpu.formats.arpa import read_arpa
from hpbgpu.lm.compiling import compile_table
from hpbgpu.lm.estimate import estimate
from hpbgpu.lm.join import score_trie
from hpbgpu.lm.packed import STEP
from hpbgpu.lm.packing import packed_table, unpacked
from hpbgpu.text.vocabulary import Vocabulary, with_marks
from tests.oracles import naive
from tests.support import generated, readers
from tests.support.in_memory import score_sentences

LN_10 = math.log(10)


def estimated(sentences, order):
    words = Vocabulary()
    return words, estimate(words.encode(sentences, grow=True), len(words), order)


def scores(words, model, sentences):
    table = compile_table(model)
    table.check(len(words))
    return score_sentences(table, words.encode(sentences))


def random_sentences(words, count=200):
    chance = random.Random(0)
    return [chance.choices(words, k=chance.randrange(12)) for _ in range(count)]


def split_lines(path):
    return [line.split() for line in path.read_text("utf-8").splitlines()]


@pytest.mark.parametrize("kind", ["whole", "pruned", "no unknown word"])
@pytest.mark.parametrize("order", [1, 2, 3, 4, 5])
def test_queries_back_off_as_the_file_says(tmp_path, order, kind):
    text = generated.random_arpa(random.Random(order), order, kind == "pruned", kind == "whole")
    (tmp_path / "lm.arpa").write_text(text)
    sentences = random_sentences([*generated.TARGET_WORDS, "new"])
    expected = list(map(naive.BackoffModel.parse(text).sentence, sentences))
    found = scores(*read_arpa(tmp_path / "lm.arpa"), sentences)
    np.testing.assert_allclose(found, expected, rtol=1e-6, atol=1e-4)


@pytest.mark.parametrize("order", [1, 2, 3, 4, 6])
def test_every_history_has_a_distribution(order):
    chance = random.Random(order)
    vocabulary = [f"w{rank}" for rank in range(1, 60)]
    weights = [rank**-1.5 for rank in range(1, 60)]
    text = [chance.choices(vocabulary, weights, k=chance.randint(1, 9)) for _ in range(150)]
    model = naive.BackoffModel(readers.listed_ngrams(*estimated(text, order)))
    following = [ngram[0] for ngram in model.listed if len(ngram) == 1 and ngram != (naive.BEGIN,)]
    histories = [(), *(ngram for ngram in model.listed if len(ngram) < order)]
    for history in histories[:: len(histories) // 60 + 1]:
        assert sum(10 ** model.log10(history, word) for word in following) == pytest.approx(1, 1e-5)


@pytest.mark.parametrize(
    ("text", "order"), [(["a"], 4), (["a b a b"] * 4, 3), (["a b", "c d"], 2), (["a a a a a"], 1)]
)
def test_a_tiny_text_gets_fallback_discounts_and_a_warning(caplog, text, order):
    text = [line.split() for line in text]
    words, model = estimated(text, order)
    assert "0.5, 1 and 1.5" in caplog.text
    probability, expected = naive.kneser_ney(text, order, (0.5, 1, 1.5)), []
    sentences = random_sentences(["a", "b", "c", "new"], 40)
    for sentence in sentences:
        marked = (naive.BEGIN, *sentence, naive.END)
        steps = ((marked[max(0, i - order + 1) : i], marked[i]) for i in range(1, len(marked)))
        expected.append(sum(math.log(probability(*step)) for step in steps))
    np.testing.assert_allclose(scores(words, model, sentences), expected, atol=1e-4)


def test_estimation_equals_kenlm(shared, caplog):
    folder = shared / "reference" / "kenlm"
    ours = readers.listed_ngrams(*estimated(split_lines(folder / "text.en"), 4))
    theirs = naive.BackoffModel.parse(
        gzip.decompress((folder / "4gram.arpa.gz").read_bytes()).decode()
    )
    assert ours.keys() == theirs.listed.keys() and "discounts" not in caplog.text
    np.testing.assert_allclose(
        [ours[k] for k in theirs.listed], [*theirs.listed.values()], atol=1e-4
    )


@pytest.mark.parametrize("origin", ["estimated", "read"])
def test_query_totals_equal_kenlm(shared, origin):
    folder = shared / "reference" / "kenlm"
    if origin == "read":
        model = read_arpa(folder / "4gram.arpa.gz")
    else:
        model = estimated(split_lines(folder / "text.en"), 4)
    found = scores(*model, split_lines(folder / "queries.en")) / LN_10
    np.testing.assert_allclose(found, np.loadtxt(folder / "queries.log10"), rtol=0, atol=1e-4)


@pytest.mark.parametrize("name", ["test.arpa", "test_nounk.arpa"])
def test_kenlm_test_models(shared, name):
    """They lack some n-grams' suffixes, and one has <unk> inside longer n-grams."""
    path, chance = shared / "reference" / "kenlm" / name, random.Random(0)
    oracle = naive.BackoffModel.parse(path.read_text("utf-8"))
    fragments = [
        ["new" if word == naive.UNKNOWN else word for word in ngram if word[-2:] != "s>"]
        for ngram in oracle.listed
    ]
    joined = [
        [word for fragment in chance.choices(fragments, k=3) for word in fragment]
        for _ in range(500)
    ]
    expected = list(map(oracle.sentence, fragments + joined))
    found = scores(*read_arpa(path), fragments + joined)
    np.testing.assert_allclose(found, expected, rtol=1e-6, atol=1e-4)


def zipf_text(seed, words, sentences):
    chance, vocabulary = random.Random(seed), [f"w{rank}" for rank in range(1, words)]
    weights = [rank**-1.5 for rank in range(1, words)]
    return [chance.choices(vocabulary, weights, k=chance.randint(1, 9)) for _ in range(sentences)]


@pytest.mark.parametrize("order", [1, 2, 4, 6])
def test_a_packed_table_scores_as_the_rounded_model_that_it_exports(order):
    text = zipf_text(order, 60, 300)
    words, exact = estimated(text, order)
    table = packed_table(words.encode(text), len(words), order)
    table.check(len(words))
    ours, theirs = (
        readers.listed_ngrams(words, unpacked(table, order)),
        readers.listed_ngrams(words, exact),
    )
    np.testing.assert_allclose([*ours.values()], [*theirs.values()], atol=STEP / 2 / LN_10 + 1e-6)

    sentences = text[:50] + zipf_text(0, 70, 200)
    expected = list(map(naive.BackoffModel(ours).sentence, sentences))
    np.testing.assert_allclose(score_sentences(table, words.encode(sentences)), expected, atol=1e-4)
    # With no room for a hash in its entries, only the text tells a wrong n-gram from a right one.
    entries = table.entries & ~(0xFFFFFFFF & ~int(table.sizes[2]))
    table = table._replace(entries=entries, sizes=np.append(table.sizes[:2], 0xFFFFFFFF))
    np.testing.assert_allclose(score_sentences(table, words.encode(sentences)), expected, atol=1e-4)


def test_packed_fragments_join_alike_on_both_backends_and_in_any_bracketing():
    words = Vocabulary()
    text = words.encode(zipf_text(1, 30, 400), grow=True)
    table = packed_table(text, len(words), 5)
    queries = with_marks(words.encode(zipf_text(2, 33, 500)))
    starts, lengths = queries.offsets[:-1], queries.lengths
    cuts = np.random.default_rng(0).integers(lengths + 1)
    spans = np.r_[starts, starts + cuts, starts], np.r_[cuts, lengths - cuts, lengths]
    trie, nodes = build_trie(queries.values, *spans, len(words))
    first, second, whole = np.split(
        score_trie(table, trie, np.arange(len(words), dtype=np.int32))[nodes], 3
    )
    states = (torch.from_numpy(each[:, :2].astype(np.int32)) for each in (first, second))
    joined, gained = join(on_device(table, torch.device("cpu")), *states)
    assert np.array_equal(joined, whole[:, :2])
    assert np.array_equal(first[:, 2] + second[:, 2] + gained.numpy(), whole[:, 2])


def test_a_packed_table_does_not_depend_on_the_memory(tmp_path):
    words = Vocabulary()
    text = words.encode(zipf_text(3, 60, 300), grow=True)
    spaces = Workspace(), Workspace(tmp_path, 200_000)
    for large, small in zip(*(packed_table(text, len(words), 3, s) for s in spaces), strict=True):
        assert np.array_equal(large, small)
