"""Moses's phrase-based systems: importing, exporting and explaining them."""

import gzip
import re
from math import log

import numpy as np
import pytest

from hpbgpu import HpbgpuError, Translator
from hpbgpu.core.parallel.runtime import Runtime
from hpbgpu.core.parts import Part
from hpbgpu.exchange.export_moses import export_moses
from hpbgpu.report.explain import Explainer
from hpbgpu.translation.assembly import load_model
from hpbgpu.translation.engine import Engine
from tests.support.peer_systems import MOSES_PHRASES, write_system

INI, TYPE = "moses.ini", "wbe-msd-bidirectional-fe-allff"
WIDE = {"pop_limit": 5000, "cell_limit": 2000, "beam": 1000.0}


@pytest.fixture
def imported(command, tmp_path):
    def run(*edits, ini=None, settings=()):
        ini, folder = ini or write_system(tmp_path / "s", MOSES_PHRASES, *edits), tmp_path / "in-m"
        status, output, errors = command("import", f"ini={ini}", f"model={folder}", *settings)
        assert (status, output) == (0, ""), errors
        return folder

    return run


@pytest.fixture
def exported(command, tmp_path):
    def run(model, *settings):
        status, _, errors = command("export", f"model={model}", f"output={tmp_path}/out", *settings)
        assert status == 0, errors
        return tmp_path / "out" / INI, errors

    return run


def lists(folder, lines, size=4, **search):
    return Translator.load(folder, device="cpu", threads=1, search=WIDE | search).nbest(lines, size)


def totals(folder, lines, **search):
    return [{own.text: own.total for own in found} for found in lists(folder, lines, **search)]


def assert_same(first, second):
    for ours, theirs in zip(first, second, strict=True):
        assert theirs == pytest.approx(ours, abs=1e-3)


def test_values_names_and_total_are_mosess(imported):
    [[found]] = lists(imported(), ["a de b"], 1)
    # "b" is discontinuous, and the two others are swaps. "de" has no line, and scores 0.
    wanted = {
        "Msd": [0, log(0.2), log(0.3), 0, log(0.8), 0],
        "Distortion0": [-6],
        "LM0": [-log(10)],
        "WordPenalty0": [-3],
        "PhrasePenalty0": [3],
        "Phrases": [2 * log(0.5), log(0.125)],
    }
    weights = [0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.05, 2, -0.25, 0.125, 1, 2]
    values = [value for own in wanted.values() for value in own]
    assert found.text == "B of A" and list(found.features) == list(wanted)
    assert [v for own in found.features.values() for v in own] == pytest.approx(values, abs=1e-4)
    assert found.total == pytest.approx(np.dot(weights, values), abs=1e-4)


@pytest.mark.parametrize(
    ("kind", "table", "wanted"),
    [
        ("msd-fe", "b ||| B ||| .1 .2 .7", [0, 0, log(0.7)]),
        ("phrase-msd-forward-fe", "b ||| B ||| .1 .2 .7", [0, log(0.2), 0]),
        ("f-backward-hier-msd", "de ||| .5 .25 .25\nde ||| 1 0 0", [0, -100, 0]),
    ],
)
def test_a_second_reordering_model_of_any_type(imported, kind, table, wanted):
    line = f"Distortion\nLexicalReordering num-features=3 type={kind} path=more\n"
    weights = "LexicalReordering1= 0.001 0.001 0.001"
    folder = imported((INI, "Distortion\n", line), (INI, "", weights), ("more", "", table))
    [[found]] = lists(folder, ["a de b"], 1)
    assert found.features["LexicalReordering1"] == pytest.approx(wanted)
    assert found.features["Msd"][2] == pytest.approx(log(0.3))


@pytest.mark.parametrize(
    ("section", "limit"),
    [("[distortion-limit]\n0", 0), ("[distortion-limit]\n-1", "none"), ("", "none")],
)
def test_the_distortion_limit(imported, section, limit):
    folder = imported((INI, "[distortion-limit]\n3", section))
    assert load_model(folder)[0].search.distortion_limit == limit
    assert lists(folder, ["a de b"])[0][0].text == ("B of A" if limit else "A of B")


def test_odd_words_empty_phrases_and_odd_files_there_and_back(imported, exported, tmp_path):
    more = "um ||| ||| 1 1\n[X] ||| größe ||| 1 1"
    edits = ("phrases", "", more), ("phrases", "a |||", "[S] ||| S ||| 1 1\na |||")
    ini = write_system(tmp_path / "s", MOSES_PHRASES, *edits)
    for path in ini.parent.iterdir():
        path.write_bytes(path.read_text("utf-8").replace("\n", "\r\n").rstrip().encode("utf-16"))
    lines = ["[x]", "um a um", "[X]", "[S]", "um", "", "b <unk> de a"]
    first = totals(imported(ini=ini), lines)
    assert [next(iter(own)) for own in first[:6]] == ["<s> |||", "A", "größe", "S", "", ""]
    assert_same(first, totals(imported(ini=exported(tmp_path / "in-m")[0]), lines))


def test_lattice_weights_are_kept(imported, exported):
    line = "Distortion\nInputFeature num-features=2 num-input-features=2 real-word-count=0\n"
    folder = imported((INI, "Distortion\n", line), (INI, "", "InputFeature0= 0.5 0.25"))
    model, _ = load_model(imported(ini=exported(folder)[0]))
    assert [spec.weights for spec in model.features if spec.kind == "lattice"] == [[0.5, 0.25]]


REFUSALS = [
    ((INI, "wbe-msd", "wbe-mslr"), 9, "only msd"),
    ((INI, "allff", "collapseff"), 9, "only msd"),
    ((INI, f" type={TYPE}", ""), 9, "only msd"),
    ((INI, "-bidirectional", ""), 9, "needs 3 weights and has 6"),
    ((INI, "path=reordering", "path=reordering default-scores=.5,.5"), 9, "default-scores"),
    ((INI, "path=reordering", "path=reordering sparse-phrase=1"), 9, "sparse-phrase=1"),
    ((INI, "path=reordering", "path=gone"), 9, "there is no file"),
    ((INI, "Distortion\n", "Distortion\nInputFeature real-word-count=1\n"), 11, "real-word"),
    ((INI, "Distortion\n", "Distortion\nOpSequenceModel\n"), 11, "OpSequenceModel can't be"),
    ((INI, "", "[monotone-at-punctuation]"), 20, "[monotone-at-punctuation]"),
    ((INI, "", "[early-distortion-cost]\n1"), 21, "[early-distortion-cost]"),
    ((INI, "3\n", "six\n"), 2, "'six' stands where a whole number should"),
    (("phrases", "", "a [X] ||| A [X] ||| 1 1"), 5, "Set [search-algorithm] to 3"),
    (("phrases", "", "a [X][X] ||| A [X][X] ||| 1 1"), 5, "the gap '[X][X]' belongs"),
    (("phrases", "", "a\tA\t1 1"), 5, "not a phrase pair"),
    (("phrases", "", "||| A ||| 1 1"), 5, "no source word"),
    (("phrases", "", "a ||| A ||| 1"), 5, "the config's 2 scores"),
    (("phrases", "", "a ||| A ||| 1 1 ||| 0-1"), 5, "'0-1' is not a link inside"),
    (("reordering", "", "a ||| 1 1 1 1 1 1"), 4, "source ||| target ||| 6 probabilities"),
    (("reordering", "0.7", "nan"), 1, "'nan' stands where a number should"),
    (("reordering", "0.8", "-0.8"), 2, "'-0.8' is negative"),
    (("reordering", MOSES_PHRASES["reordering"], "\n"), None, "no line for any pair"),
]


@pytest.mark.parametrize(("edit", "line", "words"), REFUSALS, ids=range(len(REFUSALS)))
def test_refusals_name_the_file_the_line_and_the_cause(command, tmp_path, edit, line, words):
    ini = write_system(tmp_path / "s", MOSES_PHRASES, edit)
    status, _, errors = command("import", f"ini={ini}", f"model={tmp_path}/m")
    assert status == 1 and words in errors
    assert f"error: {ini.parent / edit[0]}{f', line {line}' if line else ''}: " in errors
    assert not (tmp_path / "m").exists()


@pytest.fixture(scope="module")
def lines(corpus):
    return [*sorted((corpus / "test.de").read_text("utf-8").splitlines(), key=len)[:3], "der <s> ."]


@pytest.mark.parametrize(
    ("settings", "kind"),
    [
        ({}, "hier-msd-bidirectional-fe"),
        ({"msd": {"orientation": "word", "directions": "next"}}, "wbe-msd-forward-fe"),
        ({"system": "block", "block": {"variant": "s0", "lm": "full"}}, None),
    ],
)
def test_a_trained_model_keeps_its_totals(
    train, imported, exported, lines, tmp_path, settings, kind
):
    model = train(tmp_path / "m", **{"system": "phrase", **settings})
    (tmp_path / "in").write_text("\n".join(lines), "utf-8")
    ini, errors = exported(model, f"input={tmp_path}/in")
    assert "warning" not in errors
    assert re.findall(r"type=(\S+)-allff", ini.read_text("utf-8")) == [kind] * bool(kind)
    assert_same(totals(model, lines), totals(imported(ini=ini), lines))


def test_a_block_model_says_what_moses_cannot_run(train, exported, tmp_path):
    model = train(tmp_path / "m", system="block", block={"lm": "first_word", "min_left_count": 1})
    ini, errors = exported(model)
    for words in ("the system is monotone", "in Moses every word", "neutral blocks"):
        assert words in errors and words in ini.read_text("utf-8")
    assert "[distortion-limit]\n0\n" in ini.read_text("utf-8")
    with gzip.open(ini.parent / "reordering-table.gz", "rt", encoding="utf-8") as stream:
        rows = [list(map(float, line.split("|||")[2].split())) for line in stream]
    counts = load_model(model)[0].parts["block_counts"].arrays
    for row, left, right in zip(rows, counts["counts.left"], counts["counts.right"], strict=True):
        share = left / max(left + right, 1)
        assert row == pytest.approx([max(1 - share, 0.01), left and max(share, 0.01), 1])


def test_a_suffix_array_is_refused(imported, tmp_path):
    model, system = load_model(imported())
    model.parts["suffix_array"] = Part()
    with pytest.raises(HpbgpuError, match="no table to export"):
        export_moses(model, system, tmp_path / "out", None)
    assert not (tmp_path / "out").exists()


def explained(folder, line):
    model, system = load_model(folder)
    found = Explainer(Engine(model, system, model.search, Runtime())).explain(1, line, 2)
    shares = [row.scores for row in found.phrases.rows] + [found.phrases.marks]
    assert sum(map(sum, shares)) == pytest.approx(found.total, abs=1e-3)
    return found


def test_the_phrases_of_a_known_derivation(imported):
    found = explained(imported(), "a de b")
    assert found.phrases.headings == ["Orientation", "Msd previous", "Msd next"]
    assert [(r.node.source, r.node.target, *r[1:5]) for r in found.phrases.rows] == [
        ([2], [0], 2, "3", 2, ("D", "D 0.300", "S 0.800")),
        ([1], [1], 1, "2", -2, ("S", "", "")),
        ([0], [2], 0, "1", -2, ("S", "S 0.200", "")),
    ]
    assert sorted(found.links()) == [(0, 2), (1, 1)]  # "b" has no links in the table
    assert found.scores[4][:2] == ("Msd next S", pytest.approx(log(0.8)))


def test_a_block_models_page_shows_what_was_scored(train, corpus, tmp_path):
    folder, seen = train(tmp_path / "m", system="block", block={"min_left_count": 1}), set()
    for line in (corpus / "test.de").read_text("utf-8").splitlines():
        found, wanted = explained(folder, line), 0
        for orientation, counts in (row.orientations for row in found.phrases.rows):
            left, right = map(int, counts.split(" and ")) if counts else (0, 0)
            if orientation != "N" and left + right:
                wanted += log(max((left if orientation == "L" else right) / (left + right), 0.01))
            seen.add(orientation)
        values = {score.name: score.value for score in found.scores}
        assert values["Orientation p(o)"] == pytest.approx(wanted, abs=1e-3)
    assert seen == set("LRN")


def test_the_page_takes_any_line(command, imported, tmp_path):
    lines = ["<script>x</script> [x] {{7*7}}", "", "um", "a " * 150, "a " * 151]
    (tmp_path / "in").write_text("\n".join(lines))
    folder = imported(("phrases", "", "um ||| ||| 1 1"))
    status, page, errors = command("explain", f"model={folder}", f"input={tmp_path}/in")
    assert status == 0 and "line 5: This line has 151 words" in errors
    assert page.count('class="phrases"') == 3 and page.count("<line ") == 3 + 1 + 150
    assert "<script" not in page and "<s>" not in page and "{{7*7}}" in page


def test_a_classifier_on_phrases_is_explained_and_left_out_of_an_export(
    train, exported, lines, tmp_path
):
    folder = train(tmp_path / "m", system="phrase", reordering=["msd", "maxent"])
    found = explained(folder, lines[0])
    values = {score.name: score.value for score in found.scores}
    assert len(found.phrases.headings) == 5
    for column, heading in list(enumerate(found.phrases.headings))[1:]:
        cells = [row.orientations[column].split() for row in found.phrases.rows]
        for kind in "MSD":
            shown = np.prod([float(cell[1]) for cell in cells if cell[:1] == [kind]])
            assert shown == pytest.approx(np.exp(values[f"{heading} {kind}"]), abs=0.01)
    ini, errors = exported(folder)
    assert "left out: MaxEnt." in errors and ini.read_text("utf-8").count("type=") == 1
