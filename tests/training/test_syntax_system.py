"""`system=syntax` as a user meets it."""

import json
from dataclasses import replace

import numpy as np
import pytest

import hpbgpu
from hpbgpu import HpbgpuError, Translator
from hpbgpu.core.parallel.runtime import Runtime
from hpbgpu.core.parts import Part
from hpbgpu.search.stack.decoder import StackDecoder
from hpbgpu.translation.assembly import load_model
from tests.support import treebanks
from tests.support.readers import save_unchecked

GERMAN, ENGLISH = "der mann hat das buch gesehen .", "the man has seen the book ."


@pytest.fixture(scope="module")
def train_syntax(train, tmp_path_factory):
    """The German tagger stands in for an English one: its tags are word classes of a sort."""
    treebank = treebanks.write_treebank(tmp_path_factory.mktemp("trees") / "de.conllu")

    def run(folder, data=(), **settings):
        data = {"treebank": treebank, "target_treebank": treebank, **dict(data)}
        return train(folder, data, **{"system": "syntax", "parser": treebanks.TINY} | settings)

    return run


@pytest.fixture(scope="module")
def syntax(train_syntax, tmp_path_factory):
    return train_syntax(tmp_path_factory.mktemp("syntax") / "model", reordering="none")


def names(folder):
    return [spec.name for spec in load_model(folder)[0].features]


def test_the_lattice_alone_moves_the_verb(syntax):
    model, _ = load_model(syntax)
    assert names(syntax)[5:] == ["Order", "Fluency", "TagFluency", "NgramCounts"]
    assert model.search.distortion_limit == 0 and model.parts["grammar"].meta["rules"] == 0
    [[best]] = Translator.load(syntax, search={"max_span": 1}).nbest([GERMAN], 1, links="words")
    assert best.text == ENGLISH and {(5, 3), (4, 5)} <= set(best.links)


def test_on_plain_sentences_and_unsampled_it_is_the_phrase_system(
    train, train_syntax, corpus, tmp_path
):
    usual = {"reordering": "distance", "fluency": {"features": ["words", "counts"]}}
    folders = (
        train(tmp_path / "phrase", system="phrase", **usual),
        train_syntax(tmp_path / "syntax", syntax={"samples": 0}, **usual),
    )
    sentences = [line.split() for line in (corpus / "test.de").read_text().splitlines()]
    weights, found = {spec.name: spec.weights for spec in load_model(folders[0])[0].features}, []
    for model, system in map(load_model, folders):
        own = np.concatenate([weights.get(spec.name, [1]) for spec in model.features])
        found.append(
            StackDecoder(system, model.search, Runtime()).with_weights(own).decode(sentences)
        )
    assert found[0].tokens(system.target) == found[1].tokens(system.target)
    np.testing.assert_allclose(found[0].totals, found[1].totals, atol=1e-3)


def test_a_result_depends_on_neither_its_batch_nor_the_backend(train_syntax, corpus, tmp_path):
    folder = train_syntax(tmp_path / "model", syntax={"samples": 10})
    lines = ["", "[X] ||| <s> </s> *EPS*", *(corpus / "test.de").read_text().splitlines()[:6]]
    together = Translator.load(folder).translate(lines)
    assert together[0] == "" and sorted(together[1].split()) == sorted(lines[1].split())
    alone = Translator.load(folder, search={"batch_words": 1}, threads=2)
    assert alone.translate(lines[::-1]) == together[::-1]
    assert Translator.load(folder, backend="torch").translate(lines) == together


@pytest.mark.parametrize(
    ("tuner", "normalise"),
    [("mert", "none"), ("mira", "fluency"), ("pro", "all"), ("lattice_mert", "none")],
)
def test_each_tuner_keeps_weights_that_decode_well(
    train_syntax, corpus, tmp_path, tuner, normalise
):
    settings = {"tuning": {"rounds": 1, "directions": 2}, "fluency": {"normalise": normalise}}
    folder = train_syntax(tmp_path / "model", {"test": corpus / "test"}, tuner=tuner, **settings)
    assert json.loads((folder / "metrics.json").read_text())["bleu"] > 70
    [entries] = Translator.load(folder).nbest([GERMAN], 5)
    weights = {spec.name: spec.weights for spec in load_model(folder)[0].features}
    totals = [sum(np.dot(weights[n], v) for n, v in entry.features.items()) for entry in entries]
    assert [entry.total for entry in entries] == pytest.approx(sorted(totals)[::-1], abs=1e-3)


def test_without_a_target_treebank_there_is_no_fluency_on_tags(train_syntax, tmp_path):
    folder = train_syntax(tmp_path / "model", {"target_treebank": None})
    assert "TagFluency" not in names(folder) and "Fluency" in names(folder)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({}, "data.treebank="),
        ({"preorder": "chunk"}, "preorder=chunk does not fit system=syntax"),
        ({"reordering": "none", "search": {"distortion_limit": 3}}, "Add reordering=distance"),
        ({"reordering": "msd"}, "does not fit system=syntax"),
    ],
)
def test_settings_that_cannot_work_are_refused_before_any_work(tmp_path, settings, message):
    with pytest.raises(HpbgpuError, match=message):
        hpbgpu.train(model=tmp_path / "model", system="syntax", **settings)


@pytest.mark.parametrize(
    ("name", "key", "change", "message"),
    [
        ("suffix_array", "corpus.target.array.suffixes", np.flip, "out of order"),
        ("lookup", "discounts", np.negative, "discounts"),
        ("lookup", "longest", 20, "out of order"),
        ("lookup", "samples", -1, "samples"),
    ],
)
def test_a_damaged_index_is_named(syntax, tmp_path, name, key, change, message):
    model = load_model(syntax)[0]
    arrays, meta = dict(model.parts[name].arrays), dict(model.parts[name].meta)
    if key in arrays:
        arrays[key] = change(arrays[key]).copy()
    else:
        meta[key] = change
    save_unchecked(
        replace(model, parts=model.parts | {name: Part(arrays, meta)}), tmp_path / "model"
    )
    with pytest.raises(HpbgpuError, match=f"is damaged.*{message}"):
        Translator.load(tmp_path / "model")
