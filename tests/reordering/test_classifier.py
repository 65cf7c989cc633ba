"""`hpbgpu.OrientationClassifier`, and its page."""

import gzip
import json
import re
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch

from hpbgpu import HpbgpuError, OrientationClassifier, Translator
from hpbgpu.core.transfer import Transfer
from hpbgpu.reordering.network import Spans, span_context
from tests.conftest import ROOT
from tests.oracles import naive
from tests.support import generated, model_oracles, readers

TINY = model_oracles.TINY_NETWORKS
SOURCE, TARGET = ["der mann hat das buch gekauft ."], ["the man has bought the book ."]


def lines(corpus, name="train"):
    return [
        (corpus / f"{name}.{end}").read_text("utf-8").splitlines() for end in ("de", "en", "align")
    ]


def some_bispans(source, target, count=60):
    """Any spans of the two sides, in no order."""
    random = np.random.default_rng(0)
    return np.array(
        [
            [number]
            + [
                bound
                for side in (source, target)
                for bound in sorted(random.choice(len(side[number].split()) + 1, 2, replace=False))
            ]
            for number in random.integers(len(source), size=count)
        ]
    )


def answers(classifier, corpus):
    source, target, _ = lines(corpus, "test")
    spans = some_bispans(source, target)
    alone = classifier.probabilities(source, spans[:, :3])
    return np.stack([alone, classifier.probabilities(source, spans, target)])


@pytest.fixture(scope="module")
def classifier(corpus):
    return OrientationClassifier.train(*lines(corpus), device="cpu", **TINY["neural"])


@pytest.fixture(scope="module")
def full_model(train, tmp_path_factory):
    """A translation model with a classifier of each kind."""
    kinds = ["neural", "maxent", "relfreq", "custom"]
    settings = {kind: TINY[kind] for kind in kinds if kind in TINY}
    return train(tmp_path_factory.mktemp("all") / "model", reordering=kinds, **settings)


def test_the_page_prints_what_it_says(corpus, tmp_path, monkeypatch, capsys):
    page = (ROOT / "docs" / "classifier.md").read_text("utf-8")
    code, printed = (
        re.search(rf"```{kind}\n(.*?)```", page, re.S)[1] for kind in ("python", "text")
    )
    shutil.copytree(corpus, tmp_path / "corpus")
    monkeypatch.chdir(tmp_path)
    exec(code, {})
    assert capsys.readouterr().out == printed and len(code.splitlines()) < 30


def test_its_methods_are_few_and_documented():
    methods = [name for name in vars(OrientationClassifier) if not name.startswith("_")]
    assert methods == ["train", "load", "save", "probabilities"]
    assert all(getattr(OrientationClassifier, name).__doc__ for name in methods)


@pytest.mark.parametrize(
    "device", ["cpu", "stand-in", pytest.param("cuda", marks=pytest.mark.cuda)]
)
@pytest.mark.parametrize("kind", ["neural", "maxent", "relfreq", "custom"])
def test_it_gives_what_the_network_gives_each_span_alone(full_model, corpus, kind, device):
    plugins, where = model_oracles.PLUGINS, device.replace("stand-in", "cpu")
    classifier = OrientationClassifier.load(full_model, kind=kind, device=where, plugins=plugins)
    if device == "stand-in":  # the path of a GPU
        classifier._scorer._transfer = Transfer("cpu")
    system = generated.load_model(full_model, plugins)[1]
    [feature] = [feature for feature in system.features if feature.name.lower() == kind]
    network = model_oracles.as_trained(feature)

    def slots(vocabulary, line, start, end):
        ids = readers.word_ids(vocabulary, (naive.BEGIN, *line.split(), naive.END))
        places = torch.tensor([[start + 1, end, start, end + 1]])
        return torch.tensor([ids]), places, torch.tensor(ids)[places]

    source, target, _ = (side[:8] for side in lines(corpus))
    source[0], target[0] = f"neuling {source[0]}", f"newcomer {target[0]}"
    spans = np.vstack([some_bispans(source, target), [0, 0, 1, 0, 1], [1, 0, 1, 0, 1]])
    for with_target in (False, True):
        expected = []
        for number, start, end, *translation in spans.tolist():
            sentence, places, words = slots(system.source, source[number], start, end)
            seen = slots(system.target, target[number], *translation)[2] * with_target
            context = span_context(network, sentence, places)
            logits = network(Spans(words, seen, torch.tensor([end - start]), context))
            expected.append(logits.softmax(2)[0].numpy())
        given = (spans, target) if with_target else (spans[:, :3],)
        np.testing.assert_allclose(classifier.probabilities(source, *given), expected, atol=2e-4)
        assert np.ptp(expected, axis=0).max() > 0.1


@pytest.mark.parametrize("kind", ["neural", "maxent"])
def test_it_trains_the_classifier_that_a_translation_model_gets(full_model, corpus, kind):
    trained = OrientationClassifier.train(*lines(corpus), kind=kind, device="cpu", **TINY[kind])
    loaded = OrientationClassifier.load(full_model, kind=kind, device="cpu")
    np.testing.assert_array_equal(answers(trained, corpus), answers(loaded, corpus))


def test_files_and_lists_train_alike(classifier, corpus, tmp_path):
    source, target, links = lines(corpus)
    (tmp_path / "de.gz").write_bytes(gzip.compress("\r\n".join([*source, "", ""]).encode("utf-16")))
    pairs = [np.array([link.split("-") for link in line.split()], int) for line in links]
    forms = [
        (tmp_path / "de.gz", str(corpus / "train.en"), corpus / "train.align"),
        (map(str.split, ["a b", *source]), ["", *target], [set(), *pairs]),
    ]
    settings = TINY["neural"] | {"epochs": np.int64(1)}
    with ThreadPoolExecutor(2) as pool:
        for other in pool.map(
            lambda form: OrientationClassifier.train(*form, device="cpu", **settings), forms
        ):
            np.testing.assert_array_equal(answers(other, corpus), answers(classifier, corpus))


def test_batches_change_no_result(classifier, corpus, monkeypatch):
    expected = answers(classifier, corpus)
    monkeypatch.setattr("hpbgpu.reordering.classifier.scoring._AT_ONCE", 1)
    np.testing.assert_array_equal(answers(classifier, corpus), expected)
    assert classifier.probabilities([], []).shape == (0, 2, 3)
    forms = [[0, 3, 5]], iter([(0, 3, 5)]), np.uint8([[0, 3, 5]]), torch.tensor([[0, 3, 5]])
    assert len({classifier.probabilities(SOURCE, spans).tobytes() for spans in forms}) == 1


@pytest.mark.parametrize("kind", ["neural", "maxent"])
def test_one_pair_is_enough_to_train(kind):
    tiny = OrientationClassifier.train(["a b"], ["y x"], ["0-1 1-0"], kind=kind, epochs=20)
    [(left, right)] = tiny.probabilities(["a b"], [(0, 0, 1, 1, 2)], ["y x"])
    assert (left.argmax(), right.argmax()) == (1, 2)


def test_positions_count_the_callers_words_whatever_a_model_cuts(train, tmp_path):
    settings = {"text": "raw", "extras": ["split"], "align": {"method": "fast_align"}}
    folder = train(tmp_path / "raw", {"alignment": None}, reordering="maxent", **settings)
    OrientationClassifier.load(folder).save(tmp_path / "alone")
    shutil.rmtree(folder)
    ask = OrientationClassifier.load(tmp_path / "alone", device="cpu").probabilities
    whole = ["Der mann kauft die kofferlampe."], ["The man buys the lamp."]
    cut = ["Der mann kauft die koffer lampe."], whole[1]
    found = ask(whole[0], [(0, 3, 5, 3, 5), (0, 2, 4, 2, 4)], whole[1])
    np.testing.assert_array_equal(found, ask(cut[0], [(0, 3, 6, 3, 5), (0, 2, 4, 2, 4)], cut[1]))
    assert np.abs(found[0] - ask(cut[0], [(0, 3, 5, 3, 5)], cut[1])).max() > 0.01


def test_a_saved_classifier_answers_alike_and_without_torch(classifier, corpus, tmp_path):
    classifier.save(tmp_path / "new" / "saved")
    again = OrientationClassifier.load(tmp_path / "new" / "saved", device="cpu")
    again.save(tmp_path / "new" / "saved")
    np.testing.assert_array_equal(answers(again, corpus), answers(classifier, corpus))
    script = (
        "import hpbgpu, sys; found = hpbgpu.OrientationClassifier.load(sys.argv[1], device='cpu')"
    )
    script += "\nfound.probabilities(['der'], [(0, 0, 1)]); sys.exit('torch' in sys.modules)"
    subprocess.run([sys.executable, "-c", script, tmp_path / "new" / "saved"], check=True)


def test_folders_that_do_not_fit_are_refused(classifier, full_model, model_copy, train, tmp_path):
    saved, notes = tmp_path / "saved", tmp_path / "notes" / "notes.txt"
    classifier.save(saved)
    notes.parent.mkdir()
    notes.write_text("mine")
    plain = train(tmp_path / "plain", reordering="none")
    for call, message in [
        (lambda: classifier.save(model_copy), "holds a translation model"),
        (lambda: classifier.save(notes.parent), "holds files"),
        (lambda: classifier.save(notes / "below"), "can't be written"),
        (lambda: Translator.load(saved), "can't translate.*OrientationClassifier.load"),
        (lambda: OrientationClassifier.load(tmp_path / "absent"), "no such folder"),
        (lambda: OrientationClassifier.load(plain), "has no orientation classifier"),
        (lambda: OrientationClassifier.load(saved, kind="maxent"), "no maxent.*It has: neural"),
        (lambda: OrientationClassifier.load(saved, kind="span"), "not known"),
        (lambda: OrientationClassifier.load(full_model, kind="custom"), "If you trust"),
        (lambda: OrientationClassifier.load(saved, device="tpu"), "device=tpu"),
    ]:
        with pytest.raises(HpbgpuError, match=message):
            call()
    assert Translator.load(model_copy).translate(["mann"]) == ["man"]

    manifest = json.loads((model_copy / "manifest.json").read_text())
    manifest["parts"]["preorder"] = "preorder-0"
    (model_copy / "manifest.json").write_text(json.dumps(manifest))
    with pytest.raises(HpbgpuError, match="preorders its source"):
        OrientationClassifier.load(model_copy)
    next(saved.glob("parts/neural-*/lengths.npy")).write_bytes(b"")
    with pytest.raises(HpbgpuError, match="is damaged"):
        OrientationClassifier.load(saved)


@pytest.mark.parametrize(
    ("spans", "target", "message"),
    [
        ([(0, 0, 1), (1, 0, 1)], None, r"spans\[1\] is in sentence 1, but source has 1"),
        ([(-1, 0, 1)], None, "Sentences count from 0"),
        ([(0, 2, 2)], None, "from 2 to 2.*after its last word"),
        ([(0, -1, 2)], None, "from -1 to 2"),
        ([(0, 5, 8)], None, r"source\[0\] has 7 words"),
        ([(0, 0, 1, 7, 8)], TARGET, r"target\[0\] has 7 words"),
        ([(0, 1)], None, r"rows of 2 numbers.*\(sentence, start, end\)"),
        ([(0, 0, 1, 0, 1)], None, "give target too"),
        ([(0, 0, 1)], TARGET, "target start, target end"),
        ((0, 0, 1), None, r"shape \(3,\)"),
        ([(0, 0, 1.5)], None, "whole numbers"),
        ([(0, 0, 1), (0, 1)], None, "differ in length"),
        (None, None, "whole numbers"),
        ([(0, 0, 1, 0, 1)], TARGET * 2, "target has 2"),
    ],
)
def test_bad_spans_are_explained(classifier, spans, target, message):
    with pytest.raises(HpbgpuError, match=message):
        classifier.probabilities(SOURCE, spans, target)


def test_arguments_of_the_wrong_type_are_named(classifier):
    with pytest.raises(TypeError, match="source must be a list of sentences"):
        classifier.probabilities(SOURCE[0], [(0, 0, 1)])
    with pytest.raises(TypeError, match=r"source\[1\] must be a string"):
        classifier.probabilities([*SOURCE, float("nan")], [(0, 0, 1)])
    with pytest.raises(TypeError, match=r"links\[0\] must be"):
        OrientationClassifier.train(["a"], ["x"], [None])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"source": ["a b", "c"]}, "source has 2 sentences, but target has 1"),
        ({"source": [["a b", "c"]]}, r"source\[0\] has the word 'a b'"),
        ({"source": ["a \udc80"]}, "not valid Unicode"),
        ({"source": "absent.de"}, "absent.de: there is no such file"),
        ({"links": []}, "links has 0 entries"),
        ({"links": ["0:1"]}, r"links\[0\]: '0:1' is not a link"),
        ({"links": [[(0, 1.0)]]}, "is not a link"),
        ({"links": [[(-1, 0)]]}, "is not a link"),
        ({"links": ["1-1 2-3"]}, r"links\[0\]: the link 2-3 is outside.*count from 1"),
        ({"links": [""]}, "no sentence with links"),
        ({"links": ["0-0 1-0"], "max_span": 1}, "no bispan"),
        ({"max_span": 0}, "max_span=0"),
        ({"kind": "span"}, "Use neural or maxent"),
        ({"epochs": 0}, "epochs=0 is out of range"),
        ({"kind": "maxent", "hidden": 4}, "hidden is not a setting of maxent"),
    ],
)
def test_bad_training_input_is_explained(changes, message):
    usual = {"source": ["a b"], "target": ["x y z"], "links": ["0-0 1-2"]}
    with pytest.raises(HpbgpuError, match=message):
        OrientationClassifier.train(**usual | changes)
