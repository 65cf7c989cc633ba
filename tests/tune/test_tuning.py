"""The tuners and their loop, on generated problems with a stand-in for the decoder."""

import json

import numpy as np
import pytest
from sacrebleu.metrics import BLEU

from hpbgpu.core.parallel.workers import Workers
from hpbgpu.settings.search import TuningSettings
from hpbgpu.training.dev_set import DevSet
from hpbgpu.tune.bagging import steadied
from hpbgpu.tune.bleu import bleu, sentence_bleu
from hpbgpu.tune.loop import OPTIMISERS, best_round, tune
from hpbgpu.tune.pool import Pool
from hpbgpu.tune.prior import Prior
from hpbgpu.tune.steps import normalised
from tests.support.scores import bleu_of

TUNERS = pytest.mark.parametrize("tuner", OPTIMISERS)
TRUE = np.array([0.3, -0.2, 0.05, 0.25, -0.2, -100])
START = np.array([0.2, 0.2, 0.2, 0.2, 0.2, -100])
FREE = START > -100
SENTENCES, CANDIDATES, WORDS = 120, 150, 30


def pool_of(values, precision, lengths):
    totals = np.maximum(lengths[:, None] - np.arange(4), 0)
    matches = np.rint(totals * precision[:, None] ** np.arange(1, 5))
    statistics = np.column_stack([matches, totals, np.full(len(lengths), WORDS)])
    sentences = np.repeat(np.arange(SENTENCES), CANDIDATES)
    return Pool(sentences, values.astype(np.float32), statistics.astype(np.int32))


def features(random):
    values = random.standard_normal((SENTENCES * CANDIDATES, len(TRUE)))
    values[:, -1] = random.random(len(values)) < 0.05
    return values


@pytest.fixture(scope="module")
def problem():
    """The higher a hypothesis scores under TRUE, the more of its n-grams match."""
    values = features(np.random.default_rng(0))
    precision = 1 / (1 + np.exp(-1.5 * values[:, FREE] @ TRUE[FREE]))
    return pool_of(values, precision, np.full(len(values), WORDS))


def decoder(space):
    def decode(weights, size):
        order = np.argsort(-space.scores(weights).reshape(SENTENCES, -1), kind="stable")
        rows = (space.offsets[:-1, None] + order[:, :size]).ravel()
        return Pool(*(column[rows] for column in space))

    return decode


def run(decode, optimiser, folder, start=START, threads=1, seed=1, **settings):
    settings = TuningSettings(**{"nbest": 30, "pro_samples": 300} | settings)
    if optimiser in OPTIMISERS:
        optimiser = steadied(optimiser, Prior(normalised(start, FREE), FREE))
    return tune(decode, start, FREE, optimiser, settings, seed, Workers(threads), folder)


@TUNERS
def test_known_weights_are_recovered(tuner, problem, tmp_path):
    rounds = run(decoder(problem), OPTIMISERS[tuner], tmp_path, rounds=10)
    assert best_round(rounds).weights == pytest.approx(TRUE, abs=0.03)
    assert best_round(rounds).weights[-1] == -100


@TUNERS
@pytest.mark.parametrize("word_weight", [-0.2, 0.4])
def test_tuning_ends_near_the_references_length(tuner, word_weight, tmp_path):
    """Short hypotheses are the more precise, and the first lists are far too short or long."""
    random = np.random.default_rng(1)
    values = features(random)
    lengths = random.integers(10, 3 * WORDS, len(values))
    values[:, 0] = lengths / 5
    values[:, 1] -= ((lengths - 20) / 12) ** 2  # as a language model, it prefers some length
    precision = np.clip(0.85 - lengths / 150 + 0.04 * values[:, 2], 0, 1)
    start = np.array([word_weight, 0.3, 0.1, 0.1, 0.1, -100])
    rounds = run(decoder(pool_of(values, precision, lengths)), tuner, tmp_path, start)
    assert abs(rounds[0].length_ratio - 1) > 0.25
    assert best_round(rounds).length_ratio == pytest.approx(1, abs=0.04)


@TUNERS
@pytest.mark.parametrize("length", [0, 2, WORDS])
def test_a_bleu_of_zero_leaves_the_weights_alone(tuner, length, problem, tmp_path):
    rows = len(problem.values)
    hopeless = pool_of(problem.values, np.zeros(rows), np.full(rows, length))
    rounds = run(decoder(hopeless), tuner, tmp_path, rounds=2)
    assert all(np.isfinite(each.weights).all() and any(each.weights[:-1]) for each in rounds)
    assert best_round(rounds).weights == pytest.approx(START)


@TUNERS
def test_one_hypothesis_a_sentence_ends_tuning(tuner, problem, tmp_path):
    only = decoder(problem)(START, 1)
    assert best_round(run(lambda *_: only, tuner, tmp_path)).weights == pytest.approx(START)


@pytest.mark.parametrize("value", [0, np.nan])
def test_useless_weights_are_never_decoded(value, problem, tmp_path):
    rounds = run(decoder(problem), lambda *_: np.where(FREE, value, START), tmp_path)
    assert [each.weights for each in rounds] == [pytest.approx(START)]


def test_the_weights_that_decoded_best_are_kept(problem, tmp_path):
    proposals = iter([TRUE, np.where(FREE, -TRUE, TRUE)])
    rounds = run(decoder(problem), lambda *_: next(proposals), tmp_path, rounds=2)
    assert rounds[2].bleu < rounds[0].bleu < rounds[1].bleu
    assert best_round(rounds).weights == pytest.approx(TRUE)


@TUNERS
def test_steps_are_limited_and_follow_the_seed_alone(tuner, problem):
    def step(seed, threads):
        settings, random = TuningSettings(pro_samples=300), np.random.default_rng(seed)
        return steadied(tuner, Prior(START, FREE))(
            pool, START, FREE, settings, random, Workers(threads)
        )

    pool = decoder(problem)(START, 30)
    assert 0.05 < np.abs(step(1, 1) - START).max() <= 0.1 + 1e-9
    assert step(1, 1).tolist() == step(1, 2).tolist() != step(2, 1).tolist()


@TUNERS
@pytest.mark.parametrize("damaged", [False, True])
def test_an_interrupted_run_goes_on_to_the_same_result(tuner, damaged, problem, tmp_path):
    calls = []

    def decode(weights, size):
        calls.append(size)
        if len(calls) == 3:
            raise KeyboardInterrupt
        return decoder(problem)(weights, size)

    with pytest.raises(KeyboardInterrupt):
        run(decode, tuner, tmp_path / "cut", rounds=3)
    if damaged:
        file = tmp_path / "cut" / "round-1" / "lists.values.npy"
        file.write_bytes(file.read_bytes()[:-4] + b"oops")
    resumed = run(decode, tuner, tmp_path / "cut", rounds=3)
    assert calls[3:] == [30] * damaged + [30, 1]
    assert resumed == run(decoder(problem), tuner, tmp_path / "whole", rounds=3)


def test_merged_pools_hold_each_distinct_row_once_in_order():
    random = np.random.default_rng(0)
    pools = [
        Pool(
            random.integers(4, size=60),
            random.integers(-1, 2, (60, 2)).astype(np.float32) / 4,
            np.repeat(random.integers(2, size=(60, 1), dtype=np.int32), 9, axis=1),
        )
        for _ in range(3)
    ]

    def rows(pool):
        return list(map(tuple, np.column_stack(pool).tolist()))

    distinct = dict.fromkeys(row for pool in pools for row in rows(pool))
    assert rows(Pool.merge(pools)) == sorted(distinct, key=lambda row: row[0])


def test_pros_sentence_bleu_is_sacrebleus_add_one():
    metric = BLEU(tokenize="none", smooth_method="add-k", effective_order=True)
    for hypothesis in ["a b c x e f g h", "a b", "a x c", "x", ""]:
        raw = BLEU(tokenize="none").corpus_score([hypothesis], [["a b c d e f"]])
        found = sentence_bleu(np.array([[*raw.counts, *raw.totals, raw.ref_len]]))
        assert 100 * found == pytest.approx(
            metric.sentence_score(hypothesis, ["a b c d e f"]).score
        )


@pytest.fixture
def awkward_dev(corpus, tmp_path):
    """With an empty line, a word to be copied, and two references."""
    source, target = ((corpus / f"dev.{side}").read_text().splitlines() for side in ("de", "en"))
    source += ["", f"{source[0]} Zyx", "Qqq"]
    target += ["nothing", f"{target[0]} Zyx", ""]
    other = [" ".join(line.split()[1:]) for line in target]
    for ending, lines in {"de": source, "en.0": target, "en.1": other}.items():
        (tmp_path / f"dev.{ending}").write_text("\n".join(lines) + "\n")
    return tmp_path / "dev", source, [target, other]


@TUNERS
def test_training_resumes_and_records_the_saved_models_bleu(
    tuner, train, awkward_dev, tmp_path, monkeypatch
):
    prefix, source, references = awkward_dev
    real, decoded = DevSet.decode, []

    def decode(self, weights, size):
        decoded.append(weights.tolist())
        if len(decoded) == 2:
            raise KeyboardInterrupt
        lists = real(self, weights, size)
        assert 0 < bleu(lists.first_totals()) < 100
        return lists

    monkeypatch.setattr(DevSet, "decode", decode)
    settings = {"tuner": tuner, "reordering": "none", "tuning": {"rounds": 2, "nbest": 20}}
    settings["search"] = {"pop_limit": 200}  # as in tuning
    with pytest.raises(KeyboardInterrupt):
        train(tmp_path / "model", {"dev": prefix}, **settings)
    model = train(tmp_path / "model", {"dev": prefix}, **settings)
    assert decoded[2] == decoded[1]

    record = json.loads((model / "manifest.json").read_text())["record"]["tuning"]
    score = bleu_of(model, source, references)
    assert record["dev_bleu"] == pytest.approx(score.score)
    assert record["dev_bleu"] == max(each["bleu"] for each in record["rounds"])


def test_tuning_searches_no_wider_than_its_own_limit_or_the_models(train, tmp_path, monkeypatch):
    real, limits = DevSet.__init__, []

    def watch(self, run, model, search, text):
        limits.append(search.pop_limit)
        real(self, run, model, search, text)

    monkeypatch.setattr(DevSet, "__init__", watch)
    for tuning, search in [(7, 30), (7, 40), (7, 5), (0, 30)]:
        settings = {"tuning": {"rounds": 1, "pop_limit": tuning}, "search": {"pop_limit": search}}
        model = train(tmp_path / "model", tuner="mert", reordering="none", **settings)
        assert json.loads((model / "manifest.json").read_text())["search"]["pop_limit"] == search
    assert limits == [7, 5, 30]  # the second run found the first's in the cache
