"""Reordering the source, from training to `decode`, `reorder` and `explain`."""

import json
import random
import re
import shutil
from functools import cache

import pytest

import hpbgpu
from hpbgpu.cli import streams
from hpbgpu.core.errors import HpbgpuError
from hpbgpu.parser.analyser import Analyser
from hpbgpu.training.dev_set import DevSet
from hpbgpu.translation.assembly import load_model
from tests.support.readers import save_unchecked
from tests.support.treebanks import TINY, analysis, conllu, write_treebank

GERMAN, ENGLISH = "der mann hat den hut gekauft .", "the man has bought the hat ."
REORDERED, ORDER = "der mann hat gekauft den hut .", "0 1 2 5 3 4 6"
LINKS = (0, 0), (1, 1), (2, 2), (3, 4), (4, 5), (5, 3), (6, 6)
TREE = conllu(analysis(GERMAN))
MONOTONE = {"system": "phrase", "reordering": "none", "search": {"distortion_limit": 0}}
SYSTEMS = {
    "tree": {"preorder": "tree", **MONOTONE},
    "chunk": {"preorder": "chunk", **MONOTONE},
    "hiero": {"preorder": "tree", "reordering": "none", "grammar": {"max_span": 3}},
}


@pytest.fixture(scope="module")
def treebank(corpus, tmp_path_factory):
    lines = (corpus / "train.de").read_text("utf-8").splitlines()
    return write_treebank(tmp_path_factory.mktemp("treebank") / "de.conllu", lines)


@pytest.fixture(scope="module")
def trained(train, treebank, tmp_path_factory):
    def run(name, data=(), **settings):
        data = {"treebank": treebank, **dict(data)}
        return train(tmp_path_factory.mktemp(name), data, parser=TINY, **SYSTEMS[name] | settings)

    return run


@pytest.fixture(scope="module")
def models(trained):
    return cache(trained)


@pytest.fixture
def given(command, tmp_path):
    """given(text, "reorder", …) runs a command on that input."""

    def run(text, *arguments):
        (tmp_path / "in").write_bytes(text if isinstance(text, bytes) else text.encode())
        return command(*arguments, f"input={tmp_path}/in", "threads=1")

    return run


def record(model):
    return json.loads((model / "manifest.json").read_text())["record"]


@pytest.mark.parametrize("name", SYSTEMS)
def test_the_verb_moves_and_links_point_to_where_it_stood(models, name):
    translator = hpbgpu.Translator.load(models(name), threads=1)
    assert translator.translate(["", GERMAN, " "]) == ["", ENGLISH, ""]
    assert translator.translate([""]) == [""]
    (best, *_), (empty,) = translator.nbest([GERMAN, ""], 3, links="words")
    assert (best.source, best.links, empty.links) == (tuple(GERMAN.split()), LINKS, ())
    assert ("Lattice" in best.features) == (name == "chunk")
    measured = record(models(name))["preorder"]
    assert (
        measured["held_out_pairs"] == 10 and measured["tau_after"] > measured["tau_before"] + 0.05
    )


@pytest.mark.parametrize("name", ["tree", "chunk"])
def test_a_long_line_is_split_before_it_is_parsed(models, given, name):
    line, translator = " ".join([GERMAN] * 30), hpbgpu.Translator.load(models(name), threads=1)
    ((best,),) = translator.nbest([line], 1, links="words")
    assert best.text == " ".join([ENGLISH] * 30)
    assert best.links == tuple((7 * n + i, 7 * n + j) for n in range(30) for i, j in LINKS)
    order = given(line, "reorder", f"model={models(name)}", "output_format=permutation")[1]
    assert order.split() == [str(7 * n + int(at)) for n in range(30) for at in ORDER.split()]
    lattice = given(line, "reorder", f"model={models(name)}", "output_format=plf")[1]
    assert translator.translate([lattice], input_format="plf") == [best.text]


@pytest.mark.parametrize("name", ["tree", "chunk"])
def test_a_written_lattice_decodes_to_the_same_lists(models, given, corpus, name):
    text, model = (
        (corpus / "test.de").read_text("utf-8") + "\n*EPS* it's\n",
        f"model={models(name)}",
    )
    status, lattices, _ = given(text, "reorder", model, "output_format=plf")
    assert status == 0 and lattices.count("\n") == 22
    direct = given(text, "decode", model, "nbest.size=4")[:2]
    assert given(lattices, "decode", model, "nbest.size=4", "input_format=plf")[:2] == direct


@pytest.mark.parametrize("name", ["tree", "chunk"])
def test_learnt_rules_can_be_shown_and_used_again(models, trained, command, given, tmp_path, name):
    rules = tmp_path / "learnt.rules"
    command("reorder", f"model={models(name)}", "output_format=rules", f"output={rules}")
    again = trained(name, **{name: {"rules": rules}})
    assert record(again)["preorder"] == record(models(name))["preorder"]
    assert given(GERMAN, "reorder", f"model={again}")[1] == REORDERED + "\n"
    rules.write_text("order punct, *" if name == "tree" else "NUM NUM # 1 0")
    edited = given(GERMAN, "reorder", f"model={again}", f"rules={rules}")[1].strip()
    assert edited == (". " + GERMAN[:-2] if name == "tree" else GERMAN)


def test_tuning_parses_the_dev_set_once(models, trained, monkeypatch):
    models("chunk")  # so that the training text is parsed by now
    parsed, parse, decode = [], Analyser.parse, DevSet.decode
    monkeypatch.setattr(Analyser, "parse", lambda self, own: parse(self, parsed.extend(own) or own))
    monkeypatch.setattr(DevSet, "decode", lambda *same: decode(*same) and decode(*same))
    model = trained("chunk", tuner="mert", tuning={"rounds": 1, "nbest": 10, "restarts": 0})
    assert record(model)["tuning"]["dev_bleu"] > 90 and len(parsed) == 20


@pytest.mark.parametrize(
    ("name", "settings"),
    [
        ("chunk", {"chunk": {"ngrams": "tag", "chunker": "tags", "text": "both"}}),
        ("chunk", {"chunk": {"ngrams": "chunk"}}),
        ("chunk", {"system": "hiero", "grammar": {"max_span": 3}}),
        ("tree", {"system": "block"}),
        (
            "tree",
            {"tree": {"relink": True, "realign": True}, "align": {"method": "fast_align"}},
        ),
    ],
)
def test_other_settings_translate_too(trained, name, settings):
    translator = hpbgpu.Translator.load(trained(name, **settings), threads=1)
    assert translator.translate([GERMAN]) == [ENGLISH]


def test_another_parsers_trees_of_the_training_text_need_no_treebank(trained, treebank):
    model = trained("tree", {"treebank": None, "trees": treebank})
    assert hpbgpu.Translator.load(model, threads=1).translate([GERMAN]) == [ENGLISH]


def test_a_given_tree_takes_the_place_of_the_parsers(models, model):
    flat = conllu([(word, "X", n, "flat") for n, word in enumerate(GERMAN.split())])
    lines = (TREE + flat).splitlines()
    found = hpbgpu.Translator.load(models("tree"), threads=1).translate(
        lines, input_format="conllu"
    )
    assert found[0] == ENGLISH != found[1]
    plain = hpbgpu.Translator.load(model, threads=1)
    assert plain.translate([TREE, flat], input_format="conllu") == plain.translate([GERMAN] * 2)


def test_a_bad_tree_does_not_cost_the_others(models, given, tmp_path, monkeypatch):
    monkeypatch.setattr(streams, "_WINDOW_BYTES", 100)
    good = TREE.encode()
    text = good + good.replace(b"hut", b"h\xfct") + good.replace(b"\t0\t", b"\t9\t") + good[:-1]
    (tmp_path / "ref").write_text(f"{ENGLISH}\n\n\n{ENGLISH}\n")
    usual = f"model={models('tree')}", "input_format=conllu"
    status, output, errors = given(text, "decode", *usual, f"reference={tmp_path}/ref")
    assert (status, output) == (1, (tmp_path / "ref").read_text())
    assert "line 13: is not valid utf-8" in errors and "line 22: '9' is not a head" in errors
    assert given(text, "reorder", *usual)[:2] == (1, f"{REORDERED}\n\n\n{REORDERED}\n")


def test_reordering_needs_no_translation_model(given, treebank, tmp_path):
    (tmp_path / "tree").write_text("order nsubj, aux, head, *, punct under tag=VERB\n")
    (tmp_path / "chunk").write_text("NP VP # 1 0\n")
    tree, chunk = (f"rules={tmp_path / name}" for name in ("tree", "chunk"))
    assert given(TREE, "reorder", tree, "input_format=conllu")[:2] == (0, REORDERED + "\n")
    parser = [f"parser.{key}={value}" for key, value in TINY.items()]
    own = f"treebank={treebank}", f"cache={tmp_path}/cache", "output_format=permutation"
    assert given(f"\n{GERMAN}", "reorder", tree, *own, *parser)[:2] == (0, f"\n{ORDER}\n")
    own = chunk, "preorder=chunk", "input_format=conllu"
    assert given(TREE, "reorder", *own, "output_format=plf")[1].count("'gekauft'") == 2
    assert "output_format=plf" in given(TREE, "reorder", *own)[2]
    assert "treebank=FILE" in given(GERMAN, "reorder", tree)[2]


def test_any_tree_of_any_length_gets_a_permutation(given):
    chance, sizes = random.Random(0), [1, 2, 9, 30, 450]

    def crossing(size):
        order = chance.sample(range(size), size)
        heads = {word: chance.choice(order[:n]) + 1 if n else 0 for n, word in enumerate(order)}
        labels = ["obj", "case", "nmod", "aux"]
        return conllu([("w", "VERB", heads[n], chance.choice(labels)) for n in range(size)])

    own = "rules=english-hindi", "input_format=conllu", "output_format=permutation"
    lines = given("".join(map(crossing, sizes)), "reorder", *own)[1].splitlines()
    assert [sorted(map(int, line.split())) for line in lines] == [list(range(n)) for n in sizes]


def test_mistakes_are_refused_before_any_work(train, treebank, model, given, tmp_path):
    (tmp_path / "bad").write_text("\norder obj\n")
    for data, settings, advice in [
        ({}, {}, "data.treebank="),
        ({"treebank": treebank}, {"tree": {"rules": tmp_path / "bad"}}, "bad, line 2: order takes"),
        ({"treebank": treebank}, {"tree": {"rules": "hindi"}}, "name a set: english-hindi"),
        ({"treebank": treebank}, {"text": "chars"}, "moves words"),
    ]:
        with pytest.raises(HpbgpuError, match=advice):
            train(tmp_path / "m", data, preorder="tree", **settings)
    assert "does not reorder its source" in given(GERMAN, "reorder", f"model={model}")[2]
    assert "would replace input" in given("", "reorder", f"output={tmp_path}/in")[2]


@pytest.mark.parametrize("array", ["rules", "table.words"])
def test_stored_arrays_are_checked(models, tmp_path, array):
    model = load_model(shutil.copytree(models("chunk"), tmp_path / "m"))[0]
    part = model.parts["preorder"]
    model.parts["preorder"] = type(part)(part.arrays | {array: ~part.arrays[array]}, part.meta)
    save_unchecked(model, tmp_path / "m")
    with pytest.raises(HpbgpuError, match="damaged"):
        hpbgpu.Translator.load(tmp_path / "m")


@pytest.mark.parametrize("name", SYSTEMS)
def test_explain_draws_the_tree_and_the_lattice(models, given, name):
    status, page, _ = given(f"{GERMAN}\n\n<b>&amp; mann\n", "explain", f"model={models(name)}")
    assert status == 0 and "<b>&" not in page and "&lt;b&gt;&amp;amp;</text>" in page
    first = page[: page.index('id="line-2"')]
    assert ENGLISH in first and first.count('class="dependency"') == 6
    assert re.findall(r'class="reordered"[^>]*>([^<]*)', first) == REORDERED.split()
    assert first.count('class="arc best"') == (7 if name == "chunk" else 0)


@pytest.mark.parametrize("name", SYSTEMS)
def test_export_writes_its_input_reordered(models, given, tmp_path, name):
    text = f"{GERMAN}\n\n" + " ".join([GERMAN] * 30)
    status, _, errors = given(text, "export", f"model={models(name)}", f"output={tmp_path}/out")
    assert status == 0 and "tables are for reordered text" in errors
    written = (tmp_path / "out" / "input.txt").read_text("utf-8").splitlines()
    assert written == [REORDERED, "", " ".join([REORDERED] * 30)]


@pytest.mark.parametrize("name", ["tree", "chunk"])
def test_a_corpus_with_nothing_to_learn_still_gives_a_model(trained, tmp_path, name):
    for ending, text in {"de": "hut\nmann\n", "en": "hat\nman\n", "align": "0-0\n0-0\n"}.items():
        (tmp_path / f"c.{ending}").write_text(text)
    model = trained(name, {"train": tmp_path / "c", "alignment": tmp_path / "c.align"})
    assert hpbgpu.Translator.load(model, threads=1).translate(["hut mann"]) == ["hat man"]
    assert (record(model)["preorder"]["rules"], record(model)["preorder"]["tau_after"]) == (0, None)


def test_a_source_order_model_comes_through_the_same_commands(train, treebank, given, tmp_path):
    data = {"treebank": treebank, "target_treebank": treebank}
    model = f"model={train(tmp_path / 'm', data, system='syntax', parser=TINY)}"
    assert given(f"{GERMAN}\n\n", "reorder", model)[1] == f"{REORDERED}\n\n"
    assert given(TREE, "decode", model, "input_format=conllu")[1] == f"{ENGLISH}\n"
    lattices = given(f"{GERMAN}\n\n", "reorder", model, "output_format=plf")[1]
    lists = "decode", model, "nbest.size=5", "nbest.links=true"
    assert given(lattices, *lists, "input_format=plf")[:2] == given(f"{GERMAN}\n\n", *lists)[:2]
    assert given(GERMAN, "explain", model)[1].count('class="arc best"') == 7
