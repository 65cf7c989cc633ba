"""`system=phrase` as a user meets it."""

import json
import shutil

import numpy as np
import pytest

import hpbgpu
from hpbgpu import HpbgpuError, Translator
from hpbgpu.core.parts import Part
from hpbgpu.translation.assembly import load_model
from tests.support.readers import save_unchecked

GERMAN, ENGLISH = "der mann hat das buch gesehen .", "the man has seen the book ."


@pytest.fixture(scope="module")
def phrases(train, tmp_path_factory):
    return train(tmp_path_factory.mktemp("phrases") / "model", system="phrase")


def names(folder):
    return [spec.name for spec in load_model(folder)[0].features]


def test_it_reorders_unless_the_limit_forbids_it(phrases, command, tmp_path):
    assert names(phrases)[-2:] == ["Msd", "Distortion"]
    (tmp_path / "in").write_text(GERMAN + "\n")
    arguments = "decode", f"model={phrases}", f"input={tmp_path / 'in'}", "search.max_span=1"
    for limit, same in (("none", True), ("-1", True), ("0", False)):
        status, output, _ = command(*arguments, f"search.distortion_limit={limit}")
        assert status == 0 and (output == ENGLISH + "\n") == same
        assert sorted(output.split()) == sorted(ENGLISH.split())
    status, _, errors = command(*arguments, "search.distortion_limit=far")
    assert status == 1 and "search.distortion_limit=far" in errors and "none" in errors


@pytest.mark.parametrize(
    ("settings", "expected"),
    [
        ({"reordering": "none"}, []),
        ({"reordering": ["distance", "msd"]}, ["Distortion", "Msd"]),
        ({"reordering": "msd", "phrase": {"distance": False}}, ["Msd"]),
    ],
)
def test_which_features_a_setting_gives(train, tmp_path, settings, expected):
    assert names(train(tmp_path / "model", system="phrase", **settings))[5:] == expected


@pytest.mark.parametrize(("system", "name"), [("phrase", "rule"), ("hiero", "msd")])
def test_another_systems_model_is_refused_before_any_work(tmp_path, system, name):
    with pytest.raises(HpbgpuError, match=f"reordering={name} does not fit system={system}"):
        hpbgpu.train(model=tmp_path / "model", system=system, reordering=name)


@pytest.mark.parametrize("tuner", ["mert", "mira", "pro"])
def test_each_tuner_keeps_weights_that_decode_well(train, corpus, tmp_path, tuner):
    settings = {"tuner": tuner, "tuning": {"rounds": 2}, "data": {"test": corpus / "test"}}
    folder = train(tmp_path / "model", system="phrase", **settings)
    rounds = load_model(folder)[0].record["tuning"]["rounds"]
    assert len(rounds[0]["weights"]) == 15
    assert json.loads((folder / "metrics.json").read_text())["bleu"] > 70


def test_awkward_lines(phrases):
    odd = "[X] ||| <s> </s> *EPS* &amp; [X,1]"
    translator = Translator.load(phrases, search={"distortion_limit": 0})
    assert translator.translate(["", odd, " "]) == ["", odd, ""]
    paragraph = Translator.load(phrases).nbest([" ".join([GERMAN] * 100)], 2, links="words")[0][0]
    assert sorted(paragraph.target) == sorted(ENGLISH.split() * 100)
    assert {source for source, _ in paragraph.links} == set(range(700))


def test_a_list_is_distinct_and_its_totals_are_the_weighted_values(phrases):
    [entries] = Translator.load(phrases).nbest([GERMAN], 10)
    weights = {spec.name: spec.weights for spec in load_model(phrases)[0].features}
    totals = [sum(np.dot(weights[n], v) for n, v in entry.features.items()) for entry in entries]
    assert len({entry.text for entry in entries}) == 10
    assert [entry.total for entry in entries] == pytest.approx(sorted(totals)[::-1], abs=1e-4)


def test_a_reordering_table_that_does_not_fit_is_damage(phrases, tmp_path):
    model = load_model(phrases)[0]
    model.parts["msd"] = Part.of(log_probs=model.parts["msd"].arrays["log_probs"][:-1])
    save_unchecked(model, tmp_path / "model")
    with pytest.raises(HpbgpuError, match=r"is damaged.*orientation probabilities"):
        Translator.load(tmp_path / "model")


def test_features_cannot_be_moved_to_the_other_decoder(phrases, tmp_path):
    manifest = shutil.copytree(phrases, tmp_path / "model") / "manifest.json"
    manifest.write_text(manifest.read_text().replace('"decoder": "stack"', '"decoder": "chart"'))
    with pytest.raises(HpbgpuError, match=r"is damaged.*needs the stack decoder"):
        Translator.load(tmp_path / "model")
