"""Bagging, the prior, the length, and the shrinking step."""

import json

import numpy as np
import pytest

from hpbgpu.core.parallel.workers import Workers
from hpbgpu.model.description import FeatureSpec, Model
from hpbgpu.settings.search import SearchSettings, TuningSettings
from hpbgpu.training.dev_set import prior_of
from hpbgpu.tune.bagging import steadied
from hpbgpu.tune.length import with_decoded_length, with_length
from hpbgpu.tune.loop import OPTIMISERS, Round, best_round, tune
from hpbgpu.tune.objective import length_ratio
from hpbgpu.tune.pool import Pool
from hpbgpu.tune.prior import Prior
from hpbgpu.tune.steps import normalised

NOISY = np.array([1.0, -1, 1, -1])[:, None]  # four halves' errors, with a variance of 1


def statistics_of(precision, lengths, reference):
    totals = np.maximum(lengths[:, None] - np.arange(4), 0)
    matches = np.rint(totals * np.clip(precision, 0, 1)[:, None] ** np.arange(1, 5))
    return np.column_stack([matches, totals, np.full(len(lengths), reference)]).astype(np.int32)


def test_the_prior_holds_a_weight_by_as_much_as_the_halves_disagree():
    free, mean = np.ones(4, bool), np.full(4, 0.45)
    prior = Prior(np.full(4, 0.25), np.array([True, True, True, False]))
    estimates = mean + NOISY * [0, 0.2, 100, 100]  # the prior's own deviation is 0.8 / 4
    held = prior.posterior_mean(estimates, free, 1)
    assert held == pytest.approx([0.45, 0.35, 0.25, 0.45], abs=1e-4)
    assert prior.posterior_mean(estimates, free, 0) == pytest.approx(mean)


def test_a_group_keeps_its_proportions_and_learns_its_size():
    free, shape, departure = np.ones(3, bool), np.array([0.2, 0.1, 0.1]), np.array([0, 0.3, -0.3])
    prior = Prior(shape, ~free, [np.arange(3)])
    doubted = prior.posterior_mean(2 * shape + departure + 100 * NOISY * departure, free, 1)
    assert doubted == pytest.approx(2 * shape, abs=1e-4)
    agreed = prior.posterior_mean(2 * shape + departure + 0 * NOISY, free, 1)
    assert agreed == pytest.approx(2 * shape + departure)


def test_only_reordering_models_are_tied():
    features = [
        FeatureSpec("table", "Translation", [0.1, 0.1]),
        FeatureSpec("count", "Unknown", [-100.0], tuned=False),
        FeatureSpec("maxent", "MaxEnt", [0.05] * 6),
    ]
    prior = prior_of(Model({}, features, SearchSettings()))
    assert [group.tolist() for group in prior.groups] == [[3, 4, 5, 6, 7, 8]]
    assert np.flatnonzero(prior.loose).tolist() == [0, 1]
    assert prior.centre == pytest.approx([0.2, 0.2, -100] + [0.1] * 6)


def noisy_lists(random, sentences):
    """A word penalty, a useful feature, and six that are equally useful. Luck outweighs them."""
    rows = sentences * 30
    values, lengths = random.standard_normal((rows, 8)), random.integers(29, 32, rows)
    values[:, 0] = lengths
    quality = values[:, 1] + values[:, 2:].sum(1) / 3 + 4 * random.standard_normal(rows)
    statistics = statistics_of(0.6 + quality / 40, lengths, 30)
    return Pool(np.arange(rows) // 30, values.astype(np.float32), statistics)


@pytest.mark.parametrize("tuner", ["mert", "mira"])
def test_a_small_dev_set_leads_the_steadied_tuners_less_astray(tuner):
    random, free = np.random.default_rng(0), np.ones(8, bool)
    start = normalised(np.array([0.1, 0.4] + [0.08] * 6), free)
    step = steadied(tuner, Prior(start, np.arange(8) < 2, [np.arange(2, 8)]), fixed_lists=True)
    devs, unseen = [noisy_lists(random, 60) for _ in range(8)], noisy_lists(random, 3000)
    plain, steady = (
        np.array([step(dev, start, free, settings, random, Workers()) for dev in devs])
        for settings in (TuningSettings(splits=0), TuningSettings())
    )
    assert steady.std(0).mean() < 0.7 * plain.std(0).mean()
    assert np.mean(list(map(unseen.quality, steady))) > np.mean(list(map(unseen.quality, plain)))


class Slots:
    """A decoder that chooses one of four phrases for each of a sentence's slots.

    As in a real n-best list, each of its runners-up differs from the best in one place.
    """

    SENTENCES, SLOTS, REFERENCE = 100, 40, 80
    FREE = np.ones(3, bool)

    def __init__(self):
        random, shape = np.random.default_rng(0), (self.SENTENCES, self.SLOTS, 4)
        lengths, quality = random.integers(1, 4, shape), random.standard_normal(shape)
        fluency = quality + random.standard_normal(shape) - 2 * lengths  # as a log probability
        # The word penalty, two features, and the quality, which no weight sees.
        self.phrases = np.stack([lengths, fluency, random.standard_normal(shape), quality], -1)

    def __call__(self, weights, size):
        scores = self.phrases[..., :3] @ weights
        best = np.take_along_axis(self.phrases, scores.argmax(2)[..., None, None], 2)
        swaps = (self.phrases - best).reshape(self.SENTENCES, -1, 4)
        losses = (scores.max(2, keepdims=True) - scores).reshape(self.SENTENCES, -1)
        chosen = np.argsort(losses)[:, self.SLOTS - 1 : self.SLOTS - 1 + size, None]
        rows = (best.sum(1) + np.take_along_axis(swaps, chosen, 1)).reshape(-1, 4)
        statistics = statistics_of(0.5 + rows[:, 3] / 200, np.rint(rows[:, 0]), self.REFERENCE)
        return Pool(np.arange(len(rows)) // size, rows[:, :3].astype(np.float32), statistics)

    def length(self, weights):
        return length_ratio(self(weights, 1).first_totals())


def test_a_pool_with_nothing_long_enough_does_not_cause_an_overshoot():
    decode, start = Slots(), np.array([0.3, 0.3, 0.1])
    pool = decode(start, 50)
    assert decode.length(start) < 0.85
    assert decode.length(with_length(pool, start, 0, 1, 0.6)) > 1.2
    careful = with_decoded_length(pool, start, start, 0, 1, 0.6)
    assert decode.length(careful) == pytest.approx(1, abs=0.1)
    assert careful[1:].tolist() == start[1:].tolist()


@pytest.mark.parametrize("tuner", OPTIMISERS)
@pytest.mark.parametrize("word_weight", [0.3, 1.1])
def test_the_length_is_reached_from_afar_and_then_kept(tuner, word_weight, tmp_path):
    start = normalised(np.array([word_weight, 0.3, 0.2]), Slots.FREE)
    optimiser = steadied(tuner, Prior(start, Slots.FREE))
    settings = TuningSettings(nbest=50, pro_samples=300)
    rounds = tune(Slots(), start, Slots.FREE, optimiser, settings, 1, Workers(), tmp_path)
    errors = [abs(tried.length_ratio - 1) for tried in rounds]
    assert errors[0] > 0.15 and max(errors[3:]) < 0.06
    assert best_round(rounds).length_ratio == pytest.approx(1, abs=0.04)


def scripted_rounds(outcomes, folder):
    """The steps that the loop allows, if its rounds get these precisions and lengths."""
    script, steps = iter(outcomes), []

    def decode(weights, size):
        precision, length = np.array(next(script))[:, None]
        statistics = statistics_of(precision, length, 1000)
        return Pool(np.zeros(1, int), np.zeros((1, 2), np.float32), statistics)

    def optimise(pool, start, free, settings, *_):
        steps.append(settings.max_step)
        return start + settings.max_step * np.array([1, -1])

    course = TuningSettings(rounds=len(outcomes) - 1), 1, Workers(), folder
    tune(decode, np.array([0.1, 0.9]), np.ones(2, bool), optimise, *course)
    return steps


def test_a_loss_halves_the_step_and_two_in_a_row_end_tuning(tmp_path):
    outcomes = [(precision, 1000) for precision in (0.5, 0.4, 0.6, 0.55, 0.5, 0.9)]
    assert scripted_rounds(outcomes, tmp_path) == pytest.approx([0.1, 0.05, 0.1, 0.05])


@pytest.mark.parametrize(
    ("right", "long", "kept"), [(3.5, 3.6, 1.0), (30.0, 30.5, 1.06), (0.0, 0.1, 1.06)]
)
def test_a_round_of_the_wrong_length_is_kept_only_with_a_clear_lead(right, long, kept):
    assert best_round([Round([], right, 1.0), Round([], long, 1.06)]).length_ratio == kept


def test_tuning_goes_on_while_the_length_is_far_off(tmp_path):
    outcomes = [(0.9, 700), (0.5, 750), (0.5, 600), (0.4, 600), (0.5, 1000)]
    assert scripted_rounds(outcomes, tmp_path) == pytest.approx([0.1, 0.1, 0.05, 0.025])


@pytest.mark.parametrize("tuner", OPTIMISERS)
def test_little_chinese_is_tuned_to_the_references_length(tuner, shared, train, tmp_path):
    """Many words are unknown, BLEU is under 4, and the first output is a fifth too short."""
    for name in ("train.zh", "train.en", "train.align", "dev.zh", "dev.en"):
        lines = (shared / "data" / "zh-en" / name).read_bytes().splitlines(keepends=True)
        (tmp_path / name).write_bytes(b"".join(lines[: 150 if "dev" in name else 1500]))
    data = {"train": tmp_path / "train", "dev": tmp_path / "dev", "source": "zh"}
    data["alignment"] = tmp_path / "train.align"
    tuning = {"pop_limit": 10, "pro_samples": 1000}
    model = train(tmp_path / "model", data, preset="fast", tuner=tuner, tuning=tuning)
    record = json.loads((model / "manifest.json").read_text())["record"]["tuning"]
    lengths = {tried["bleu"]: tried["length_ratio"] for tried in record["rounds"]}
    assert record["rounds"][0]["length_ratio"] < 0.85
    assert lengths[record["dev_bleu"]] == pytest.approx(1, abs=0.04)
