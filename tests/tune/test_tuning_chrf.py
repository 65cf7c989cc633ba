"""`tuning.metric=chrf`: the statistics against sacreBLEU, the length, and whole runs."""

import json
import pickle
import re
from collections import Counter

import numpy as np
import pytest
from sacrebleu.metrics import BLEU, CHRF

from hpbgpu import Translator
from hpbgpu.core.arrays import Ragged
from hpbgpu.core.parallel.workers import Workers
from hpbgpu.rescoring.consensus import chrf_consensus
from hpbgpu.settings.search import TuningSettings
from hpbgpu.text.processing import Characters, TextProcessor
from hpbgpu.text.processors import load_processor
from hpbgpu.text.raw.learning import learn_text
from hpbgpu.text.vocabulary import Vocabulary
from hpbgpu.translation.assembly import load_model
from hpbgpu.tune.bagging import steadied
from hpbgpu.tune.bleu import STATISTICS, bleu
from hpbgpu.tune.loop import OPTIMISERS, Round, best_round, tune
from hpbgpu.tune.objective import length_ratio, metric_of, objective, plain_chrf
from hpbgpu.tune.pool import Pool
from hpbgpu.tune.prior import Prior
from hpbgpu.tune.spelling import Speller

KINDS = ["placeholders", "options", "addresses", "identifiers"]
SACRE = CHRF(word_order=2)
WORDS = ["a", "ab", "aba", "(ab)", "ab,", "'a", ",", "...", "+k+", "né", "語", "😀", "abababab"]


def lines(random, count, longest):
    return [" ".join(random.choice(WORDS, random.integers(longest))) for _ in range(count)]


def statistics(hypotheses, sentences, references, text=None, name="chrf"):
    text, words = text or TextProcessor(), Vocabulary()
    given, *sets = (
        words.encode(list(map(text.target_tokens, each)), grow=True)
        for each in (hypotheses, *references)
    )
    metric = metric_of(name, sets, Speller(text, words.words))
    return pickle.loads(pickle.dumps(metric)).statistics(given, sentences)  # as for a cluster


@pytest.mark.parametrize("text", [TextProcessor(), Characters()], ids=["tokens", "chars"])
@pytest.mark.parametrize(("references", "longest"), [(1, 12), (3, 12), (2, 3), (1, 1)])
def test_statistics_and_score_are_sacrebleus(text, references, longest):
    random = np.random.default_rng([references, longest])
    sets = [lines(random, 12, longest) for _ in range(references)]
    owners = np.concatenate([np.repeat(np.arange(12), 2), random.integers(12, size=12)])
    hypotheses, wanted = lines(random, 36, longest), [[each[n] for n in owners] for each in sets]
    found = statistics(hypotheses, owners, sets, text)
    assert found[:, STATISTICS:].tolist() == SACRE._extract_corpus_statistics(hypotheses, wanted)
    totals = found.sum(0, np.int64)
    assert plain_chrf(totals) == pytest.approx(SACRE.corpus_score(hypotheses, wanted).score)
    assert bleu(totals) == bleu(statistics(hypotheses, owners, sets, text, "bleu").sum(0, np.int64))


def test_a_line_with_more_ngrams_than_the_first_table_holds():
    numbers = np.random.default_rng(0).integers(10**4, size=(2, 600))
    given, wanted = ([" ".join(map(str, row))] for row in numbers)
    found = statistics(given, np.zeros(1, int), [wanted])[:, STATISTICS:]
    assert found.tolist() == SACRE._extract_corpus_statistics(given, [wanted])


def test_raw_tokens_are_scored_as_the_text_that_they_make():
    seen = ["Yes, it's a man (not a book).", "He said: no, why?"] * 5
    text = load_processor(learn_text([seen, seen], ["en", "en"], [], None))
    given = ['he said: "it\'s a well-known book" , (twice).', "3.5 men/women; no ?"]
    wanted = ['he said, "its well known" (a book).', "35 women/men: no?"]
    given, wanted = ([f"7 {line}" for line in each] for each in (given, wanted))  # no capital
    assert len(text.target_tokens(given[0])) > len(given[0].split())
    found = statistics(given, np.arange(2), [wanted], text)[:, STATISTICS:]
    assert found.tolist() == SACRE._extract_corpus_statistics(given, [wanted])


@pytest.mark.parametrize("tokenizer", ["13a", "zh", "char"])
def test_bleu_of_raw_text_is_counted_on_sacrebleus_tokens(tokenizer):
    pieces = [*WORDS, "3.5", "1,5-2", "a-b", "x.", "%s", "»%5d«", "--all", "a_b/c.txt", "(%s:%d)"]
    random = np.random.default_rng(0)
    sources = [" ".join(["7", *random.choice(pieces, 9), "x"]) for _ in range(40)]
    text, words = load_processor(learn_text([sources] * 2, ["en"] * 2, KINDS, None)), Vocabulary()
    text.bleu_tokenizer, read = tokenizer, list(map(text.read, sources))
    assert sum(len(line.slots) for line in read) > 40

    def altered():  # the spans stay, in their order
        return [re.sub(r"aba|né|3", lambda _: random.choice(WORDS[:3]), line) for line in sources]

    given, wanted, owners = altered(), altered(), random.permutation(40)
    given = [given[sentence] for sentence in owners]
    ids = [words.encode(list(map(text.target_tokens, each)), grow=True) for each in (given, wanted)]
    metric = metric_of("bleu", ids[1:], Speller(text, words.words, read))
    found = pickle.loads(pickle.dumps(metric)).statistics(ids[0], owners)
    truth = BLEU(tokenize=tokenizer)._extract_corpus_statistics(given, [np.take(wanted, owners)])
    assert found[:, :STATISTICS].tolist() == [[*row[2:], row[1]] for row in truth]
    pairs = zip(given, np.take(wanted, owners), strict=True)
    lengths = [[len(line.replace(" ", "")) for line in pair] for pair in pairs]
    assert found[:, STATISTICS:].tolist() == lengths


def test_raw_texts_bleu_gains_nothing_by_a_litter_of_short_tokens():
    wanted = ["7 a b c k+ k+ longword longword"]
    text = load_processor(learn_text([wanted] * 2, ["en"] * 2, [], None))
    given = ["7 a b c k+ x x longwords longwords", "7 a b c k+ k+ x x"]
    found = statistics(given, np.zeros(2, int), [wanted], text, "bleu").astype(np.int64)
    pools = (Pool(np.zeros(1, int), np.zeros((1, 1)), row[None]) for row in found)
    rounds = [Round.of(np.zeros(1), pool) for pool in pools]
    assert rounds[1].bleu > rounds[0].bleu == objective(found[0]) > objective(found[1])
    assert best_round(rounds) is rounds[0] and rounds[1].objective == objective(found[1])


def test_consensus_is_chrf_against_the_expected_counts():
    random, sentences = np.random.default_rng(0), np.repeat([0, 1, 2], 5)
    texts, chances, truth = lines(random, 15, 7), random.dirichlet(np.ones(5), 3).ravel(), []
    ngrams = [SACRE._extract_reference_info([line])["ref_ngrams"][0] for line in texts]
    tokens = np.array([len(line.split()) for line in texts])
    for row, sentence in enumerate(sentences):
        rivals, totals = np.flatnonzero(sentences == sentence), []
        for order, own in enumerate(ngrams[row]):
            expected = Counter()
            for rival in rivals:
                expected.update({k: n * chances[rival] for k, n in ngrams[rival][order].items()})
            totals += SACRE._get_match_statistics(own, expected)
        truth.append(chances[rivals] @ tokens[rivals] * SACRE._compute_f_score(totals) / 100)
    ids = Ragged.from_rows([list(map(WORDS.index, line.split())) for line in texts])
    spelled = Speller(TextProcessor(), WORDS[:8])(ids, copies=WORDS[8:])
    np.testing.assert_allclose(chrf_consensus(spelled, tokens, sentences, chances), truth)


@pytest.fixture(scope="module")
def choices():
    """Lists in which feature 1 buys whole short words, and feature 2 the stems of long ones.

    Feature 0 counts the words.
    """
    random, letters = np.random.default_rng(0), list("abcdefghijklmnopqrstuvwxyz")
    references, hypotheses, values = [], [], []
    for _ in range(30):
        words = ["".join(random.choice(letters, size)) for size in [2] * 8 + [12] * 8]
        references.append(" ".join(words))
        for stems in range(0, 9, 2):
            for extra in (-4, -2, 0, 2, 4):
                kept = words[: 8 - stems] + ["X" * len(word) for word in words[8 - stems :][:8]]
                kept += [word[:-1] + "X" for word in words[16 - stems :]]
                hypotheses.append(" ".join(kept[-min(extra, 0) :] + words[:2] * (extra // 2)))
                values.append([16 + extra, 8 - stems - extra**2 / 4, stems - extra**2 / 4])
    values = np.array(values) + random.normal(0, 0.5, (len(values), 3)) * [0, 1, 1]
    sentences = np.repeat(np.arange(30), 25)
    return Pool(
        sentences, values.astype(np.float32), statistics(hypotheses, sentences, [references])
    )


def tuned(tuner, pool, start, folder):
    def ranked(weights, _):
        order = np.lexsort((-pool.scores(weights), pool.sentences))
        return Pool(*(column[order] for column in pool))

    start, free = np.array(start), np.ones(len(start), bool)
    optimiser = steadied(tuner, Prior(start, free), fixed_lists=True)
    course = TuningSettings(pro_samples=100), 1, Workers(), folder
    return np.array(best_round(tune(ranked, start, free, optimiser, *course)).weights)


@pytest.mark.parametrize("tuner", OPTIMISERS)
def test_each_metric_wins_by_its_own_measure(tuner, choices, tmp_path):
    plain = choices._replace(statistics=choices.statistics[:, :STATISTICS].copy())
    for_chrf, for_bleu = (
        choices.best_totals(tuned(tuner, pool, [0.0, 0.5, 0.5], tmp_path / name))
        for name, pool in (("chrf", choices), ("bleu", plain))
    )
    assert plain_chrf(for_chrf) > plain_chrf(for_bleu) + 10
    assert bleu(for_bleu) > bleu(for_chrf) + 10


@pytest.mark.parametrize("tuner", OPTIMISERS)
@pytest.mark.parametrize("word_weight", [-0.2, 0.3])
def test_the_length_stays_within_five_percent_though_chrf_rises(tuner, word_weight, tmp_path):
    """Every other word is right, so each further pair recalls more of the reference."""
    random, lengths = np.random.default_rng(0), np.tile(np.arange(14, 31), 40)
    sentences, words = np.repeat(np.arange(40), 17), [f"{n}w{n}" for n in range(10, 30)]
    guesses = [each for word in words for each in (word, "XXXXX")]
    hypotheses = [" ".join(guesses[:length]) for length in lengths]
    fluency = random.standard_normal(len(lengths)) - (lengths - 20) ** 2 / 10
    found = statistics(hypotheses, sentences, [[" ".join(words)] * 40])
    pool = Pool(sentences, np.column_stack([lengths, fluency]).astype(np.float32), found)
    totals = pool.best_totals(tuned(tuner, pool, [word_weight, 0.7], tmp_path))
    assert 0.98 < length_ratio(totals) <= 1.05
    assert plain_chrf(pool.best_totals(np.array([1, 0]))) > plain_chrf(totals) + 5


@pytest.mark.parametrize("padding", [" ab cd", "efghijklmn"], ids=["tokens", "characters"])
def test_overlong_output_is_penalised(padding):
    wanted, right = (
        "one two three four five ab cd efghijklmn",
        "one two XXXXX XXXX XXXX XX XX XXXXXXXXXX",
    )
    found = statistics([right, right + padding], np.zeros(2, int), [[wanted]]).astype(np.int64)
    rounds = [Round([], bleu(row), length_ratio(row), plain_chrf(row)) for row in found]
    assert rounds[1].chrfpp > rounds[0].chrfpp and rounds[1].length_ratio > 1.05
    assert objective(found[0]) == rounds[0].chrfpp
    assert objective(found[1]) == rounds[1].objective < rounds[1].chrfpp * 0.8


@pytest.mark.parametrize(
    "settings",
    [
        {"tuner": "mira", "reordering": "none", "extras": ["mbr"]},
        {"tuner": "lattice_mert", "reordering": "none"},
        {"tuner": "grid", "system": "block"},
    ],
    ids=lambda settings: settings["tuner"],
)
def test_training_records_the_saved_models_scores(settings, train, corpus, tmp_path):
    source, target = ((corpus / f"dev.{side}").read_text().splitlines() for side in ("de", "en"))
    source[0] += " Katalog"  # its copy is in no reference, but shares characters with one
    target[0] += " catalogue"
    for side, text in (("de", source), ("en", target)):
        (tmp_path / f"dev.{side}").write_text("\n".join(text) + "\n")
    data, tuning = {"dev": tmp_path / "dev"}, {"metric": "chrf", "rounds": 1, "nbest": 20}
    model = train(tmp_path / "model", data, tuning=tuning, search={"pop_limit": 50}, **settings)
    manifest = json.loads((model / "manifest.json").read_text())
    record = manifest["record"]["rescoring" if "extras" in settings else "tuning"]
    output = Translator.load(model).translate(source)
    assert record["dev_chrfpp"] == pytest.approx(SACRE.corpus_score(output, [target]).score)
    truth = BLEU(tokenize="none").corpus_score(output, [target])
    assert record["dev_bleu"] == pytest.approx(truth.score)
    if "extras" in settings:
        assert load_model(model, ())[1].second_pass.rescorers[0].spell is not None
