"""The neural search in whole models."""

import itertools
import json
import logging
import shutil

import numpy as np
import pytest
import torch
from sacrebleu import corpus_bleu

from hpbgpu import HpbgpuError, Translator
from hpbgpu.core.transfer import Transfer
from hpbgpu.rescoring.guided.alone import translate_alone
from hpbgpu.rescoring.guided.beam import Beam
from hpbgpu.rescoring.guided.pieces import Pieces
from hpbgpu.settings.features import TransformerSettings
from hpbgpu.translation.assembly import load_model
from tests.rescoring.test_rescoring import edited
from tests.support.gpu import stand_in

TINY = {"epochs": 3, "hidden": 32, "encoder_layers": 1, "decoder_layers": 1, "dropout": 0.0}
TINY |= {"learning_rate": 0.02}


def lines_of(corpus, name):
    return (corpus / name).read_text().splitlines()


def favour_the_network(manifest):
    features = manifest["rescoring"]["features"]
    features[0]["options"]["guidance"][1:5] = [2.0] * 4  # so weak a network needs much of it
    features[7]["weights"] = [5.0]  # each edit from the chart's translation gains


@pytest.fixture(scope="module")
def searching(train, tmp_path_factory):
    """A model of raw text, with lists too short to hold what the network writes."""
    folder, extras = (
        tmp_path_factory.mktemp("searching"),
        ["stems", "split", "counts", "transformer"],
    )
    settings = {"preset": "fast", "extras": extras, "rescoring": {"size": 4}}
    settings["transformer"] = TINY | {"epochs": 6}  # after three, its BLEU is up to the seed
    model = train(folder / "model", {"alignment": None}, text="raw", **settings)
    edited(model, folder / "eager", favour_the_network)
    return folder / "eager"


def test_the_network_alone_learns_to_translate(searching, corpus):
    arrays = load_model(searching)[0].parts["transformer"].arrays
    sources = [line.split() for line in lines_of(corpus, "test.de")]
    found = [" ".join(words) for words in translate_alone(arrays, sources, Transfer("cpu"), 5, 1)]
    assert corpus_bleu(found, [lines_of(corpus, "test.en")]).score > 30


def test_written_translations_add_up_have_links_and_ignore_their_batch(searching, corpus):
    lines, translator = [*lines_of(corpus, "test.de")[:8], "", "Ω"], Translator.load(searching)
    lists = translator.nbest(lines, 4, links="tokens")
    weights = load_model(searching)[0].final_weights()
    for entry in itertools.chain(*lists):
        values = [*itertools.chain(*entry.features.values())]
        assert entry.total == pytest.approx(np.dot(values, weights), abs=1e-4)
    written = [entry for entry in itertools.chain(*lists) if entry.features["Edits"][0]]
    assert len(written) > 8 and all(len(entries) <= 4 for entries in lists)
    linked = {(e.source[i], e.target[j]) for e in written for i, j in e.links}
    articles = {source for source, target in linked if target == "the"}
    assert articles & {"der", "die", "das", "den"}
    assert all(len({j for _, j in e.links}) > len(e.target) / 2 for e in written)
    best = [entries[0].text for entries in lists]
    assert best[-2] == "" and best[-1].split().count("Ω") == 1
    assert [translator.translate([line])[0] for line in lines[:3]] == best[:3]


def test_protected_spans_terms_and_learnt_phrases_survive(searching, tmp_path):
    translator = Translator.load(shutil.copytree(searching, tmp_path / "model"))
    translator.learn(["der quux"], ["the zork"])
    cases = {
        "der mann sieht %s im garten .": ["%s"],
        "der mann sieht %s und {name} .": ["%s", "{name}"],
        "der koch kauft heute den hut .": ["top hat"],
        "die frau sieht 42 im garten .": ["42"],
        "der quux findet das buch .": ["zork"],
    }
    lists = translator.nbest(list(cases), 4, glossary={"hut": "top hat"})
    assert sum(entries[0].features["Edits"][0] > 0 for entries in lists) >= 2
    for entries, wanted in zip(lists, cases.values(), strict=True):
        for entry, text in itertools.product(entries, wanted):
            assert entry.text.count(text) == 1, entry.text


def test_explain_shows_the_anchors_rules(searching, corpus, command, tmp_path):
    line = lines_of(corpus, "test.de")[0]
    (tmp_path / "in").write_text(line + "\n")
    status, page, _ = command("explain", f"model={searching}", f"input={tmp_path / 'in'}")
    assert status == 0 and "The neural search wrote it" in page and "<td>Posterior4</td>" in page


def test_a_gpu_finds_the_cpus_lists_with_few_waits(searching, corpus):
    lines = lines_of(corpus, "test.de")[:8]
    expected = Translator.load(searching, device="cpu").nbest(lines, 4)
    with stand_in() as gpu:
        translator = Translator.load(searching, device="cuda", backend="compiled", threads=1)
        translator.translate(lines[:1])  # moves the weights
        gpu.counts.clear()
        found = translator.nbest(lines, 4)
    assert [[e.text for e in own] for own in found] == [[e.text for e in own] for own in expected]
    assert 0 < gpu.counts["waits"] < 20


def test_half_precision_finds_nearly_the_cpus_values(searching, corpus):
    lines, seen = lines_of(corpus, "test.de")[:8], set()
    lists = Translator.load(searching, device="cpu").nbest(lines, 4)
    expected = {(n, e.text): e.features["Transformer"] for n, own in enumerate(lists) for e in own}
    with stand_in(half=True) as gpu:
        gpu.before = lambda name, tensors: seen.update(tensor.dtype for tensor in tensors)
        lists = Translator.load(searching, device="cuda", backend="compiled").nbest(lines, 4)
    assert torch.float16 in seen
    found = {(n, best.text): best.features["Transformer"] for n, (best, *_) in enumerate(lists)}
    shared = found.keys() & expected.keys()  # rounding may turn a close choice in the beam
    assert len(shared) >= 6
    assert all(found[key] == pytest.approx(expected[key], abs=0.1) for key in shared)


def test_a_batch_halves_when_the_beam_runs_out_of_memory(searching, corpus, monkeypatch):
    lines, search, sizes = lines_of(corpus, "test.de")[:8], Beam.search, []
    expected = Translator.load(searching, device="cpu").translate(lines)
    arrays = load_model(searching)[0].parts["transformer"].arrays
    alone = translate_alone(arrays, [line.split() for line in lines], Transfer("cpu"))

    def limited(beam, encoded, posteriors, sentences, limits):
        sizes.append(len(sentences))
        if len(sentences) > 2:
            raise torch.OutOfMemoryError("CUDA out of memory")
        return search(beam, encoded, posteriors, sentences, limits)

    monkeypatch.setattr(Beam, "search", limited)
    with stand_in():
        translator = Translator.load(searching, device="cuda", backend="compiled", threads=1)
        assert translator.translate(lines) == expected
    assert sizes[0] == 8 == sum(size for size in sizes if size <= 2)
    assert translate_alone(arrays, [line.split() for line in lines], Transfer("cpu")) == alone


def test_a_line_that_the_network_cuts_short_or_garbles_is_the_charts(
    searching, corpus, monkeypatch
):
    lines, search = lines_of(corpus, "test.de")[:8], Beam.search
    pieces = Pieces(load_model(searching)[0].parts["transformer"].arrays["pieces"])

    def garbling(*arguments):
        texts, rows = search(*arguments)
        texts.values[texts.offsets[:-1]] = np.flatnonzero(~pieces.starts_word)[0]
        return texts, rows

    def edits(translator):
        return [e.features["Edits"][0] for e in itertools.chain(*translator.nbest(lines, 4))]

    translator = Translator.load(searching)
    assert any(edits(translator))
    with monkeypatch.context() as patch:
        patch.setattr(Beam, "search", garbling)
        assert not any(edits(translator))
        charts = translator.translate(lines)
    monkeypatch.setattr("hpbgpu.rescoring.guided.search._LONGEST", 0)  # it ends after 3 pieces
    assert translator.translate(lines) == charts


@pytest.mark.parametrize(
    "change",
    [
        lambda own: own.pop(3),
        lambda own: own.reverse(),
        lambda own: own[0]["options"].update(beam=-1),
        lambda own: own[0]["options"]["guidance"].pop(),
    ],
)
def test_a_damaged_search_is_refused(searching, tmp_path, change):
    with pytest.raises(HpbgpuError, match="is damaged"):
        edited(searching, tmp_path / "copy", lambda all_of: change(all_of["rescoring"]["features"]))


def test_large_runs_shrunk_and_warns_on_a_cpu(train, corpus, tmp_path, caplog):
    tiny = {"epochs": 1, "hidden": 8, "classes": 3}
    settings = {"preset": "large", "reordering": "none", "sequence": tiny, "joint": tiny}
    settings |= {
        "transformer": TINY | {"epochs": 1, "distilled": 20},
        "lm": {"text": corpus / "test.en"},
    }
    settings |= {"tuner": "mira", "tuning": {"rounds": 1, "nbest": 5}, "rescoring": {"size": 6}}
    with caplog.at_level(logging.INFO, "hpbgpu"):
        folder = train(tmp_path / "model", **settings)
    assert "preset=large is for a GPU" in caplog.text and "will take about 1 min" in caplog.text
    record = json.loads((folder / "manifest.json").read_text())["record"]
    assert record["settings"]["rescoring"]["beam"] == 12
    for stage in ("distilling", "back_translation", "guidance", "rescoring"):
        assert f"{stage}: done" in caplog.text
    found = Translator.load(folder).translate(lines_of(corpus, "dev.de"))
    score = corpus_bleu(found, [lines_of(corpus, "dev.en")], tokenize="none").score
    assert score == pytest.approx(record["rescoring"]["dev_bleu"], abs=0.01)
    assert score >= record["tuning"]["dev_bleu"] - 0.31


def test_a_lattice_is_only_rescored(train, tmp_path):
    settings = {"reordering": "none", "extras": "transformer", "system": "phrase"}
    model = train(tmp_path / "model", transformer=TINY | {"epochs": 1, "hidden": 8}, **settings)
    lattice = "((('Quux',0.1,1),('der',0.9,1),),(('mann',1,1),),)"
    assert Translator.load(model).translate([lattice, "()"], input_format="plf") == ["the man", ""]


def test_a_weak_network_follows_the_forest_and_the_chart_alone_keeps_its_score(train, tmp_path):
    settings = {"reordering": "none", "extras": "transformer", "tuner": "mira"}
    weak = TINY | {"epochs": 1, "hidden": 8}
    folder = train(tmp_path / "model", transformer=weak, tuning={"rounds": 1}, **settings)
    record = json.loads((folder / "manifest.json").read_text())["record"]
    chart = record["tuning"]["dev_bleu"]
    assert record["guidance"]["dev_bleu"] > 0.9 * chart
    assert record["rescoring"]["rounds"][-1]["bleu"] == pytest.approx(chart)


@pytest.mark.parametrize(
    ("pieces", "given", "wanted"),
    [
        (10**4, {}, (25, 0.3)),
        (450_000, {}, (11, 0.15)),
        (10**7, {}, (10, 0.1)),
        (10**4, {"epochs": 2, "dropout": 0}, (2, 0)),
    ],
)
def test_little_text_gets_more_epochs_and_more_dropout(pieces, given, wanted):
    found = TransformerSettings(**given).for_text(pieces)
    assert (found.epochs, found.dropout) == wanted
