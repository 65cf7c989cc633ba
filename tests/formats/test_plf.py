"""Reading and writing PLF, and translating lattices."""

import ast
import json
import math
import random
import shutil
from dataclasses import replace

import numpy as np
import pytest

import hpbgpu
from hpbgpu.core.errors import HpbgpuError
from hpbgpu.formats.plf import format_plf, parse_plf
from hpbgpu.text.lattice import Lattice

EXAMPLE = "((('a',0.6,1),('ab',0.4,2),),(('b',1.0,1),),)"
CHOICE = "((('der',1.0,1),),(('mann',{},1),('koch',{},1),),(('sieht den',1.0,1),),(('hut',1,1),),)"


def paths(lattice, node=0):
    """Each path's words, and its scores."""
    if node == lattice.nodes - 1:
        return [((), np.zeros(lattice.scores.shape[1]))]
    leaving = np.flatnonzero(lattice.starts == node)
    assert len(leaving), "a dead end"
    return [
        ((lattice.words[arc], *words), lattice.scores[arc] + scores)
        for arc in leaving
        for words, scores in paths(lattice, lattice.ends[arc])
    ]


def written_paths(nodes, node=0):
    """The same from Python's own reading of a line."""
    if node == len(nodes):
        return [((), 0.0)]
    return [
        ((*word.replace("*EPS*", "").split(), *words), np.log(probabilities) + scores)
        for word, *probabilities, distance in nodes[node]
        for words, scores in written_paths(nodes, node + distance)
    ]


def best_by_text(listed, weights):
    best = {}
    for words, scores in listed:
        best[words] = max(best.get(words, -math.inf), float(scores @ weights))
    return best


@pytest.mark.parametrize(
    "line",
    [
        EXAMPLE,
        "((('a',0.6,1),('ab',0.4,2)),(('b',1,1)))",
        ' ( ( ( "a" , .6 , 1 , ) ( "ab" 4e-1 2.0 ) ) , ( ( u\'b\' , 1. , +1 ) , ) , ) ',
        "((('a',0.6,1),('ab',0.4,2),),(('b',1.0,1),),(),)",
    ],
)
def test_the_example_in_any_spelling(line):
    assert best_by_text(paths(parse_plf(line).lattice), [1]) == pytest.approx(
        {("a", "b"): math.log(0.6), ("ab",): math.log(0.4)}
    )


@pytest.mark.parametrize("seed", range(60))
def test_empty_arcs_dead_ends_and_long_words_keep_every_path_and_score(seed):
    chance = random.Random(seed)
    size, values = chance.randint(1, 6), seed % 3

    def arc(room):
        word = chance.choice(["a", "b", "c d", "*EPS*", "*EPS*"])
        return (word, *(chance.uniform(0.1, 1) for _ in range(values)), chance.randint(1, room))

    nodes = [[arc(size - node) for _ in range(chance.randint(0, 3))] for node in range(size)]
    nodes[0].append(("e", *[0.5] * values, size))
    lattice = parse_plf(repr(tuple(map(tuple, nodes)))).lattice
    assert np.all(lattice.starts < lattice.ends) and np.all(np.diff(lattice.starts) >= 0)
    assert set(lattice.ends) == set(range(1, lattice.nodes))
    truth = [path for path in written_paths(nodes) if path[0]]
    for weights in ([1, 0.1][:values], [0.1, 1][:values]):
        assert best_by_text(paths(lattice), weights) == pytest.approx(best_by_text(truth, weights))


def test_any_word_and_score_comes_back_as_it_was_written():
    words = ["it's", '"', "\\", "\\x41", "*EPS*", "(", "),", "#", "日本", "__import__('os')"]
    scores = -np.random.default_rng(0).exponential(3, (len(words), 2)).astype(np.float32)
    lattice = replace(Lattice.of(words), scores=scores)
    back = parse_plf(format_plf(lattice)).lattice
    assert back.words == words and np.array_equal(back.scores, scores)
    assert ast.literal_eval(format_plf(Lattice.of(words[:4]))) == tuple(
        ((w, 1),) for w in words[:4]
    )


def test_positions_come_back_where_phrases_depend_on_them():
    moved = replace(Lattice.of(["b", "a"]), positions=np.array([1, 0], np.int32), contiguous=True)
    back = parse_plf(format_plf(moved))
    assert back.lattice.contiguous and back.lattice.positions.tolist() == [1, 0]
    assert back.tokens == ["a", "b"]


@pytest.mark.parametrize("word", [r"gr\xfcn", r"gr\xc3\xbcn", r"gr\u00fcn", r"gru\u0308n"])
def test_pythons_escapes_are_characters(word):
    assert parse_plf(f"((('{word}',1),),)").lattice.words == ["grün"]


def test_a_probability_of_zero_is_floored():
    assert parse_plf("((('a',0,1e-300,1),),)").lattice.scores.tolist() == [[-100, -100]]


@pytest.mark.parametrize("line", ["", " ", "()", "((),)", "((('*EPS*',0.5,1),),)"])
def test_empty_lattices(line):
    assert format_plf(parse_plf(line).lattice) == ""


@pytest.mark.parametrize(
    ("line", "advice"),
    [
        ("der mann", "input_format=text"),
        (EXAMPLE[:-1], "ends, where a lattice needs a node"),
        (EXAMPLE + " x", "'x' at character 47"),
        ("((('a,0.5,1),),)", "a word in quotes"),
        ("((('a',{'Cost':1},1),),)", "needs a number"),
        ("((('a',nan,1),),)", "needs a number"),
        ("((('a',1e999,1),),)", "Scores are probabilities"),
        ("((('a',-0.5,1),),)", "give its exponential"),
        ("((('a',0.5),),)", "a whole number from 1"),
        ("((('a',1,0),),)", "a whole number from 1"),
        ("((('a',1,2),),)", "leads to node 2"),
        ("((('a',1,1),('b',0,5,1),),)", "has 2 scores"),
        ("((('a',1,1),),(),(('b',1,1),),)", "no path"),
        (r"((('\ud800',1,1),),)", "escapes no character"),
        ("((('a',1),),) # positions 3", "positions do not fit"),
        ("((('a',1),),) # positions 0 0", "positions do not fit"),
        ("((('a',1),),) # positions 0 5", "positions do not fit"),
        pytest.param("(" * 100_000, "a word in quotes", id="nested"),
        pytest.param("(" + "(('a',1),)," * 2000 + ")", "has 2,001 nodes", id="nodes"),
        pytest.param("((" + "('a',1)," * 20_001 + "),)", "has 20,001 arcs", id="arcs"),
        pytest.param("(" + "(('a',1),('*EPS*',1),)," * 300 + ")", "empty arcs", id="closure"),
    ],
)
def test_a_malformed_lattice_gets_its_remedy(line, advice):
    with pytest.raises(HpbgpuError) as caught:
        parse_plf(line)
    assert advice in str(caught.value)


@pytest.fixture(scope="module")
def phrases(train, tmp_path_factory):
    return train(tmp_path_factory.mktemp("plf") / "m", system="phrase", reordering="distance")


def test_the_scores_choose_the_path_and_links_count_arcs(phrases):
    translator = hpbgpu.Translator.load(phrases, threads=1)
    lines = [CHOICE.format(1, 1e-9), "", CHOICE.format(1e-9, 1)]
    expected = translator.translate(["der mann sieht den hut", "", "der koch sieht den hut"])
    assert translator.translate(lines, input_format="plf") == expected
    ((best,),) = translator.nbest(lines[2:], 1, links="words", input_format="plf")
    assert best.text == "the cook sees the hat"
    assert best.source == ("der", "mann", "koch", "sieht den", "hut")
    assert best.links == ((0, 0), (2, 1), (3, 2), (3, 3), (4, 4))
    with pytest.raises(HpbgpuError, match="line 2: ends"):
        translator.translate(["", "("], input_format="plf")


def test_a_malformed_lattice_does_not_cost_the_others(phrases, command, tmp_path):
    (tmp_path / "in").write_text(f"{CHOICE.format(1, 0)}\n((\n\n{CHOICE.format(0, 1)}\n")
    (tmp_path / "ref").write_text("the man sees the hat\n\n\nthe cook sees the hat\n")
    status, output, errors = command(
        *("decode", f"model={phrases}", f"input={tmp_path}/in", "input_format=plf"),
        *(f"reference={tmp_path}/ref", "nbest.size=2", f"nbest.output={tmp_path}/lists"),
    )
    assert (status, output) == (1, (tmp_path / "ref").read_text())
    assert "in, line 2: ends, where" in errors and "BLEU 100" in errors
    assert {line[0] for line in (tmp_path / "lists").read_text().splitlines()} == set("0123")


def test_a_chart_model_refuses_lattices(model, command):
    status, _, errors = command("decode", f"model={model}", "input_format=plf")
    assert status == 1 and "system=phrase" in errors


def test_scores_must_fit_several_lattice_weights(phrases, tmp_path):
    path = shutil.copytree(phrases, tmp_path / "m") / "manifest.json"
    manifest = json.loads(path.read_text())
    manifest["features"].append({"kind": "lattice", "name": "Input", "weights": [1.0, 2.0]})
    path.write_text(json.dumps(manifest))
    translator = hpbgpu.Translator.load(path.parent, threads=1)
    found = translator.nbest(["((('hut',0.5,0.25,1),),)", "((('hut',1),),)"], 1, input_format="plf")
    assert found[0][0].features["Input"] == pytest.approx(np.log([0.5, 0.25]))
    assert found[1][0].features["Input"] == [0, 0]
    with pytest.raises(HpbgpuError, match="line 1: has 1 score an arc, but the model has 2"):
        translator.translate([EXAMPLE], input_format="plf")


def test_words_get_the_models_token_handling(train, tmp_path):
    model = train(tmp_path / "m", text="raw", system="phrase", reordering="distance")
    translator = hpbgpu.Translator.load(model, threads=1)
    lattice = "((('Der',1),),(('Mann',1),),(('sieht',1),),(('den',1),),(('Hut.',1),),)"
    assert translator.translate([lattice], input_format="plf") == ["the man sees the hat."]
