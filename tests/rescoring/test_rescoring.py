"""The second pass: sequence models, consensus, and the lists that come out."""

import itertools
import json
import math
import random
from collections import Counter

import numpy as np
import pytest
import torch

from hpbgpu import HpbgpuError, Translator
from hpbgpu.core.arrays import Ragged
from hpbgpu.core.transfer import Transfer
from hpbgpu.neural.fitting import repeatable
from hpbgpu.neural.weights import arrays_of
from hpbgpu.neural.words import ranked_rows
from hpbgpu.rescoring import network as networks
from hpbgpu.rescoring import scoring
from hpbgpu.rescoring.consensus import consensus, posteriors
from hpbgpu.rescoring.directions import DIRECTIONS, oriented
from hpbgpu.rescoring.network import SequenceNetwork
from hpbgpu.rescoring.scoring import SequenceModel
from hpbgpu.rescoring.training import SequenceTrainer
from hpbgpu.settings.features import SequenceSettings
from hpbgpu.text.vocabulary import BEGIN, END, RESERVED
from tests.support import generated
from tests.support.devices import Operations, StandIn
from tests.support.readers import bitext_of

WORDS = 14
TINY = {"epochs": 2, "hidden": 16, "classes": 3, "batch_size": 100}
each_direction = pytest.mark.parametrize("direction", DIRECTIONS)


@pytest.fixture
def network(monkeypatch):
    """Untrained, with a head and two tails, and every word its own row."""
    monkeypatch.setattr(networks, "_BANDS", (5, 9))
    rows = np.random.default_rng(0).permutation(WORDS), np.arange(WORDS) % 3
    with repeatable(0):
        made = SequenceNetwork(rows, rows, 8).eval().requires_grad_(False)
        for weights in made.parameters():
            weights += 0.3 * torch.randn_like(weights)
    return made


def next_words(network, given, history):
    """ln P of every word after this history, with no batch and no padding."""
    states, _ = network(torch.tensor([[BEGIN, *given, END]]), torch.tensor([[BEGIN, *history]]))
    plan = network.plan(np.full(WORDS, len(history)), np.arange(WORDS))
    return network.log_probs(states, plan, torch.from_numpy).tolist()


def word_by_word(network, given, predicted):
    words = [*predicted, END]
    return sum(next_words(network, given, words[:n])[word] for n, word in enumerate(words))


def random_lists(seed):
    """Few words, so that beginnings are shared. Some sentences and translations are empty."""
    chance = random.Random(seed)
    sources = [chance.choices(range(RESERVED, WORDS), k=length) for length in (3, 0, 6, 1)]
    sentences = sorted([*range(len(sources)), *chance.choices(range(len(sources)), k=20)])
    words = [4, 7, 13]
    return sources, [chance.choices(words, k=chance.randrange(5)) for _ in sentences], sentences


def test_the_two_level_softmax_sums_to_one(network):
    assert sum(map(math.exp, next_words(network, [5, 6], [7]))) == pytest.approx(1, abs=1e-5)


@each_direction
@pytest.mark.parametrize("at_once", [7, 1000])
def test_lists_score_as_each_translation_does_alone(network, monkeypatch, direction, at_once):
    monkeypatch.setattr(scoring, "_SHARED_WORDS", at_once)
    monkeypatch.setattr(scoring, "_PADDED_WORDS", at_once)
    sources, translations, sentences = random_lists(1)
    model = SequenceModel(direction, arrays_of(network), (WORDS, WORDS))
    lists = Ragged.from_rows(sources), Ragged.from_rows(translations), np.array(sentences)
    truth = []
    for sentence, words in zip(sentences, translations, strict=True):
        pair = sources[sentence], words[::-1] if direction == "backward" else words
        truth.append(word_by_word(network, *(pair[::-1] if direction == "inverse" else pair)))
    np.testing.assert_allclose(model.log_probs(*lists, Transfer("cpu")), truth, atol=1e-4)


@each_direction
def test_a_model_runs_on_the_meta_device_with_one_download(network, direction):
    sources, translations, sentences = random_lists(2)
    model, transfer = SequenceModel(direction, arrays_of(network), (WORDS, WORDS)), StandIn("meta")
    lists = Ragged.from_rows(sources), Ragged.from_rows(translations), np.array(sentences)
    with Operations():
        assert model.log_probs(*lists, transfer).shape == (len(sentences),)
    assert transfer.downloads == 1


@each_direction
def test_a_direction_keeps_each_link_between_the_same_words(direction):
    bitext, *_ = bitext_of(generated.random_corpus(4))

    def linked_words(pairs):
        source, target = pairs.link_tokens()
        return np.column_stack([pairs.source.values[source], pairs.target.values[target]])

    found = linked_words(oriented(bitext, direction))
    assert np.array_equal(found[:, ::-1] if direction == "inverse" else found, linked_words(bitext))


def test_training_learns_to_prefer_a_sentences_own_translation():
    bitext, *words = bitext_of(generated.random_corpus(3, size=800))
    sides = [
        ranked_rows(text.values, len(own), 3) for text, own in zip(bitext, words, strict=False)
    ]
    with repeatable(1):
        trained, settings = SequenceNetwork(*sides, 16), SequenceSettings(**TINY)
        SequenceTrainer(
            trained, bitext.take(np.arange(700)), "forward", settings, torch.device("cpu")
        ).fit()
    model = SequenceModel("forward", arrays_of(trained), tuple(map(len, words)))
    unseen = np.arange(700, 800)
    own, other = (
        model.log_probs(bitext.source, bitext.target.take(unseen), sentences, Transfer("cpu"))
        for sentences in (unseen, np.roll(unseen, 1))
    )
    assert np.mean(own > other) > 0.85


def ngrams(words, order):
    return Counter(tuple(words[n : n + order]) for n in range(len(words) - order + 1))


def test_consensus_is_bleu_against_the_expected_counts():
    _, translations, sentences = random_lists(3)
    scores = np.random.default_rng(0).normal(-900, 1, len(sentences))
    chances, truth = posteriors(np.array(sentences), scores), []
    for sentence, words in zip(sentences, translations, strict=True):
        rows = [row for row, own in enumerate(sentences) if own == sentence]
        shares = np.exp(scores[rows] + 900) / np.exp(scores[rows] + 900).sum()
        np.testing.assert_allclose(chances[rows], shares)
        rivals, product = list(zip(shares, (translations[row] for row in rows), strict=True)), 1
        for order in range(1, 5):
            own, added = ngrams(words, order), order > 1
            expected = {key: sum(p * ngrams(e, order)[key] for p, e in rivals) for key in own}
            matches = sum(min(own[key], expected[key]) for key in own)
            product *= (matches + added) / max(own.total() + added, 1)
        length = sum(share * len(other) for share, other in rivals)
        truth.append(length * min(1, math.exp(1 - length / max(len(words), 1))) * product**0.25)
    found = consensus(Ragged.from_rows(translations), np.array(sentences), chances)
    np.testing.assert_allclose(found, truth)


def test_consensus_prefers_what_many_agree_on_to_a_lone_favourite():
    lists = Ragged.from_rows([[9, 9, 8, 8], [4, 5, 6, 7], [4, 5, 6, 8], [5, 5, 6, 7]])
    assert consensus(lists, np.zeros(4, int), np.array([0.31, 0.23, 0.23, 0.23])).argmax() == 1


@pytest.fixture(scope="module", params=["hiero", "phrase"])
def rescored(request, train, tmp_path_factory):
    settings = {"extras": [*DIRECTIONS, "mbr"], "sequence": TINY, "rescoring": {"size": 8}}
    settings |= {"system": request.param, "tuner": "mira", "tuning": {"rounds": 2, "nbest": 8}}
    return train(tmp_path_factory.mktemp("rescored"), reordering="none", **settings)


def edited(folder, copy, change):
    copy.mkdir()
    (copy / "parts").symlink_to(folder / "parts")
    manifest = json.loads((folder / "manifest.json").read_text())
    change(manifest)
    (copy / "manifest.json").write_text(json.dumps(manifest))
    return Translator.load(copy)


def test_the_first_passs_list_comes_back_in_the_order_of_the_new_totals(rescored, corpus, tmp_path):
    lines = [*(corpus / "test.de").read_text().splitlines(), "", "Quux"]

    def weigh(manifest):  # tuning may have left the second pass with no weight
        for spec in manifest["rescoring"]["features"]:
            spec["weights"] = [0.1]

    translator = edited(rescored, tmp_path / "weighed", weigh)
    lists = translator.nbest(lines, 8, links="tokens")
    first = edited(rescored, tmp_path / "first", lambda manifest: manifest.update(rescoring=None))
    stored = json.loads((tmp_path / "weighed" / "manifest.json").read_text())["rescoring"]
    weights = stored["search_weights"] + [spec["weights"][0] for spec in stored["features"]]
    moved = 0
    for after, before in zip(lists, first.nbest(lines, 8, links="tokens"), strict=True):
        assert {(e.text, e.links) for e in after} == {(e.text, e.links) for e in before}
        assert list(after[0].features)[-4:] == ["Forward", "Backward", "Inverse", "Consensus"]
        totals = [np.dot([*itertools.chain(*e.features.values())], weights) for e in after]
        assert [entry.total for entry in after] == pytest.approx(totals, abs=1e-4)
        assert [e.total for e in after] == sorted((e.total for e in after), reverse=True)
        moved += [e.text for e in after] != [e.text for e in before]
    assert moved
    best = [own[0].text for own in lists]
    assert translator.translate(lines) == best == [e[0].text for e in translator.nbest(lines, 2)]
    assert [translator.translate([line])[0] for line in lines[:5]] == best[:5]


def test_the_recorded_dev_score_is_that_of_the_saved_model(rescored, corpus):
    from sacrebleu import corpus_bleu

    source, target = ((corpus / f"dev.{side}").read_text().splitlines() for side in ("de", "en"))
    found = corpus_bleu(Translator.load(rescored).translate(source), [target], tokenize="none")
    record = json.loads((rescored / "manifest.json").read_text())["record"]
    assert found.score == pytest.approx(record["rescoring"]["dev_bleu"], abs=0.01)
    assert record["rescoring"]["rounds"][-1]["weights"][-4:] == [0] * 4  # the search alone


def test_long_lines_are_rescored_piece_by_piece(rescored, corpus):
    line = " ".join((corpus / "train.de").read_text().splitlines()[:40])
    [entries] = Translator.load(rescored, search={"pop_limit": 30}).nbest([line], 3)
    assert len(entries) == 3 and entries[0].total >= entries[2].total
    assert entries[0].features["Forward"][0] < 0


def test_explain_and_export_know_of_the_second_pass(rescored, corpus, command, tmp_path):
    line = (corpus / "test.de").read_text().splitlines()[0]
    (tmp_path / "in").write_text(line + "\n")
    status, page, _ = command("explain", f"model={rescored}", f"input={tmp_path / 'in'}")
    [[best]] = Translator.load(rescored).nbest([line], 1)
    assert status == 0 and "<td>Consensus</td>" in page and f"score {best.total:.3f}" in page
    status, _, log = command("export", f"model={rescored}", f"output={tmp_path / 'moses'}")
    assert status == 0 and "left out: Forward, Backward, Inverse, Consensus" in log


@pytest.mark.parametrize(
    "change",
    [
        lambda own: own["search_weights"].pop(),
        lambda own: own["features"][0].update(kind="joint"),
        lambda own: own["features"][0].update(weights=[1, 2]),
        lambda own: own["features"][-1]["options"]["posterior"].pop(),
        lambda own: own.update(size=0),
    ],
)
def test_a_damaged_second_pass_is_refused(rescored, tmp_path, change):
    with pytest.raises(HpbgpuError, match="is damaged"):
        edited(rescored, tmp_path / "copy", lambda manifest: change(manifest["rescoring"]))


def test_a_lattice_is_read_as_its_likeliest_path(train, corpus, tmp_path):
    settings = {"system": "phrase", "extras": ["joint", "forward"], "sequence": TINY}
    translator = Translator.load(train(tmp_path / "model", joint={"epochs": 1}, **settings))
    words = (corpus / "test.de").read_text().splitlines()[0].split()
    lattice = "(" + "".join(f"(('Quux',0.1,1),({word!r},0.9,1),)," for word in words) + ")"
    [entries, empty] = translator.nbest([lattice, "()"], 3, input_format="plf")
    [plain] = translator.nbest([" ".join(words)], 1)[0]
    [same] = (entry for entry in entries if entry.text == plain.text)
    assert same.features["Forward"] == pytest.approx(plain.features["Forward"], abs=1e-4)
    assert empty[0].text == ""
