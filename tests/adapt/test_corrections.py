"""Corrections: what they change, how they are managed, and that none is lost."""

import itertools
import shutil
import subprocess
import sys

import numpy as np
import pytest

from hpbgpu import HpbgpuError, Translator
from hpbgpu.adapt import alignment, store
from tests.conftest import ROOT

SOURCE, TARGET = "der mann sieht das einhorn .", "the man sees the  Unicorn ."
OTHER = "die frau kauft das einhorn ."
WRITER = """
import itertools, sys, hpbgpu
translator = hpbgpu.Translator.load(sys.argv[1])
for number in itertools.count():
    translator.learn([f"das {sys.argv[2]}{number} ."], [f"the thing {number} ."])
    print(f"das {sys.argv[2]}{number} .", flush=True)
"""


def listed(folder):
    with store.reading(folder) as stored:
        return {each.source: each.target for each in stored.corrections()}


@pytest.mark.parametrize(
    "name", [None, "format-1", "format-2-phrase", "format-2-syntax", "format-3"]
)
def test_a_correction_comes_back_and_its_new_word_serves_other_lines(name, model, tmp_path):
    folder = shutil.copytree(ROOT / "tests" / "data" / name if name else model, tmp_path / "m")
    translator, earlier = Translator.load(folder), Translator.load(folder)
    assert "einhorn" in translator.translate([OTHER])[0]
    translator.learn([SOURCE], [TARGET])
    for each in (translator, earlier, Translator.load(folder)):
        same, other = each.translate([f" {SOURCE}", OTHER])
        assert same == TARGET and "the Unicorn" in other and "einhorn" not in other
        assert "sees" not in other
    ((best, second),) = translator.nbest([SOURCE], 2, links="words")
    assert best.text == TARGET != second.text and (4, 4) in best.links


def test_a_later_correction_wins(model_copy):
    translator = Translator.load(model_copy)
    translator.learn([SOURCE, SOURCE], [TARGET, "the man sees the pony ."])
    assert translator.translate([SOURCE, OTHER]) == [
        "the man sees the pony .",
        "the woman buys the pony .",
    ]
    translator.learn(["das kind malt das einhorn ."], ["the child paints the horse ."])
    assert translator.translate(["der koch kauft ein einhorn"])[0].endswith("horse")


def test_placeholders_stay_whole_in_learnt_phrases(raw_model, tmp_path):
    translator = Translator.load(shutil.copytree(raw_model, tmp_path / "m"))
    translator.learn(["der mann sieht %s einhörner ."], ["the man sees %s unicorns ."])
    assert translator.translate(["die frau sieht %d einhörner ."]) == [
        "the woman sees %d unicorns ."
    ]


def test_the_command_adds_lists_exports_and_removes(model_copy, command, tmp_path):
    def learn(*arguments):
        status, output, errors = command("learn", f"model={model_copy}", *arguments)
        assert status == 0, errors
        return output

    (tmp_path / "new.csv").write_text(f'en,de\n{TARGET},{SOURCE}\n"a ""b"", c",x y\n,leer\n')
    learn(f"data.train={tmp_path}/new.csv")
    before = listed(model_copy)
    assert before == {SOURCE: TARGET, "x y": 'a "b", c'}
    assert [line.split("\t")[::2] for line in learn().splitlines()] == [["1", SOURCE], ["2", "x y"]]
    learn(f"output={tmp_path}/all.jsonl")
    assert "no correction 9" in command("learn", f"model={model_copy}", "remove=1,9")[2]
    learn("remove=1")
    assert "einhorn" in Translator.load(model_copy).translate([OTHER])[0]
    assert b"nicorn" not in (model_copy / store.CORRECTIONS).read_bytes()
    learn("remove=all")
    assert not learn()
    learn(f"data.train={tmp_path}/all.jsonl")
    assert listed(model_copy) == before


def test_the_command_removes_nothing_by_mistake(model_copy, command, tmp_path):
    Translator.load(model_copy).learn([SOURCE], [TARGET])
    (tmp_path / "new.tsv").write_text("de\ten\na\tb\n")
    new = f"data.train={tmp_path}/new.tsv"
    for arguments, message in [
        (["remove=all", f"data.train={tmp_path}/none.tsv"], "none.tsv"),
        (["remove=all", f"output={tmp_path}/copy.jsonl"], "Export first"),
        ([new, f"output={tmp_path}/new.tsv"], "would replace data.train"),
        ([new, "data.source=en", "data.target=de"], "translates de into en"),
    ]:
        assert message in command("learn", f"model={model_copy}", *arguments)[2]
        assert listed(model_copy) == {SOURCE: TARGET}


def test_a_reviewed_documents_translations_come_back_in_the_next(raw_model, command, tmp_path):
    folder = shutil.copytree(raw_model, tmp_path / "m")
    entry = f'msgid "{SOURCE}\\nguten tag"\nmsgstr "%s"\n'
    (tmp_path / "a.po").write_text(entry % "the chap spots the unicorn .\\nhowdy")
    assert command("learn", f"model={folder}", f"data.train={tmp_path}/a.po")[0] == 0
    translator = Translator.load(folder)
    (catalog,) = translator.translate([entry % ""], input_format="po")
    assert catalog.endswith('"the chap spots the unicorn .\\n"\n"howdy"\n')
    page = "<p>der mann sieht <i>das einhorn</i> .</p>"
    assert translator.translate([page], input_format="html") == [
        "<p>the chap spots <i>the unicorn</i> .</p>"
    ]


def test_a_faulty_pair_learns_nothing_and_damage_is_named(model_copy):
    translator = Translator.load(model_copy)
    with pytest.raises(HpbgpuError, match="Pair 2 has a side that is blank"):
        translator.learn([SOURCE, "a"], [TARGET, " "])
    with pytest.raises(HpbgpuError, match="2 sources and 1 targets"):
        translator.learn([SOURCE, "a"], [TARGET])
    assert translator.translate([SOURCE]) != [TARGET]
    (model_copy / store.CORRECTIONS).write_bytes(b"not a database" * 100)
    with pytest.raises(HpbgpuError, match=r"corrections\.sqlite is damaged"):
        translator.translate([SOURCE])


def test_training_again_keeps_the_corrections(train, model_copy):
    Translator.load(model_copy).learn([SOURCE], [TARGET])
    translator = Translator.load(train(model_copy, system="phrase"))
    assert translator.translate([SOURCE]) == [TARGET]
    translator.learn(["a"], ["b"])
    assert "Unicorn" in translator.translate([OTHER])[0] and list(listed(model_copy)) == [
        SOURCE,
        "a",
    ]


def test_two_writers_that_are_killed_lose_no_confirmed_correction(model_copy):
    writers = [
        subprocess.Popen(
            [sys.executable, "-c", WRITER, model_copy, name],
            stdout=subprocess.PIPE,
            text=True,
            cwd=ROOT,
        )
        for name in ("a", "b")
    ]
    confirmed = []
    for writer in writers:
        with writer:
            confirmed += itertools.islice(writer.stdout, 20)
            writer.kill()
            confirmed += writer.stdout
    translations = Translator.load(model_copy).translate(confirmed)
    assert len(confirmed) >= 40 and all(line.startswith("the thing") for line in translations)
    assert listed(model_copy).keys() >= set(map(str.strip, confirmed))


def test_the_posteriors_of_links_are_those_of_enumeration():
    emissions = np.random.default_rng(1).random((3, 4)) * 1e-3
    weights = np.exp(-alignment._JUMP_DECAY * np.abs(np.arange(3) - np.arange(4)[:, None]))
    moves = (weights + alignment._FAR_JUMP) / (weights + alignment._FAR_JUMP).sum(1, keepdims=True)
    either, expected, total = emissions + alignment._NULL_CHANCE, np.zeros((3, 4)), 0
    for path in map(np.array, itertools.product(range(3), repeat=4)):
        chance = moves[np.append(0, path[:-1] + 1), path].prod() * moves[0, 2 - path[-1]]
        chance *= either[path, range(4)].prod()
        expected[path, range(4)] += chance
        total += chance
    np.testing.assert_allclose(
        alignment._posteriors(emissions), expected / total * emissions / either
    )
