"""An exported system, imported again, scores the same."""

import gzip
import json

import pytest

from hpbgpu import Translator
from tests.support.peer_systems import SYSTEMS, write_system

WIDE = {"pop_limit": 3000, "cell_limit": 1000, "beam": 1000.0, "focus": 0.0}


def lists(folder, lines, size=3):
    translator = Translator.load(folder, device="cpu", threads=1, search=WIDE)
    return [{h.text: h.total for h in own} for own in translator.nbest(lines, size)]


def assert_same(first, second):
    for ours, theirs in zip(first, second, strict=True):
        assert theirs == pytest.approx(ours, abs=1e-3)


@pytest.fixture
def there_and_back(command, tmp_path):
    def run(model, *settings):
        status, output, errors = command(
            "export", f"model={model}", f"output={tmp_path}/out", *settings
        )
        assert (status, output) == (0, ""), errors
        assert command("import", f"ini={tmp_path}/out/moses.ini", f"model={tmp_path}/back")[0] == 0
        return tmp_path / "back", errors

    return run


@pytest.fixture
def tiny(command, tmp_path):
    def run(tool, *edits):
        ini = write_system(tmp_path / "s", SYSTEMS[tool], *edits)
        assert command("import", f"ini={ini}", f"model={tmp_path}/tiny")[0] == 0
        return tmp_path / "tiny"

    return run


def test_a_trained_model_loses_only_its_reordering_model(
    there_and_back, model_copy, corpus, tmp_path
):
    lines = [
        *sorted((corpus / "test.de").read_text("utf-8").splitlines(), key=len)[:4],
        "der <s> & .",
    ]
    (tmp_path / "in").write_text("\n".join(lines), "utf-8")
    back, errors = there_and_back(model_copy, f"input={tmp_path}/in")

    manifest = json.loads((model_copy / "manifest.json").read_text("utf-8"))
    [reordering] = [spec for spec in manifest["features"] if spec["kind"] == "maxent"]
    said = f"Moses can't run these features, so they are left out: {reordering['name']}."
    assert said in errors and said in (tmp_path / "out" / "moses.ini").read_text("utf-8")
    manifest["features"].remove(reordering)
    (model_copy / "manifest.json").write_text(json.dumps(manifest), "utf-8")
    assert_same(lists(model_copy, lines), lists(back, lines))
    assert (tmp_path / "out" / "input.txt").read_text("utf-8").endswith("\nder &lt;s&gt; &amp; .\n")


@pytest.mark.parametrize("tool", SYSTEMS)
def test_imported_systems_keep_their_totals(there_and_back, tiny, tool):
    # Far too large to be the log of a probability.
    edits = {"cdec": [("grammar", "F=0.5", "F=-500")], "joshua": [("grammar", "1 2", "-400 2")]}
    model = tiny(tool, *edits.get(tool, []))
    back, errors = there_and_back(model)
    lines = ["a de b", "b zzz a de a de b", "[x] de b"]
    assert_same(lists(model, lines, 1), lists(back, lines, 1))
    assert ("may copy any word" in errors) == (tool != "moses")


@pytest.mark.parametrize(
    ("text", "kept"),
    [
        ("a\n", ["a"]),
        ("de b\n\nb de\n", ["b"]),
        ("z de [x]\n", ["&#91;x&#93;", "[X][X] de [X][X]"]),
    ],
)
def test_input_keeps_just_the_rules_that_match(there_and_back, tiny, tmp_path, text, kept):
    (tmp_path / "in").write_text(text)
    there_and_back(tiny("moses"), f"input={tmp_path}/in")
    with gzip.open(tmp_path / "out" / "rule-table.gz", "rt", encoding="utf-8") as stream:
        assert sorted(line.split(" [X] |||")[0] for line in stream) == kept


def test_it_replaces_an_earlier_export_and_nothing_else(command, tiny, tmp_path):
    model = f"model={tiny('moses')}"
    for _ in range(2):
        assert command("export", model, f"output={tmp_path}/out")[0] == 0
    for place, words in (("s", "is not an earlier export"), ("s/glue", "is a file")):
        status, _, errors = command("export", model, f"output={tmp_path}/{place}")
        assert status == 1 and words in errors
    assert {path.name: path.read_text() for path in (tmp_path / "s").iterdir()} == SYSTEMS["moses"]


def test_a_failed_export_leaves_the_earlier_one(command, tiny, tmp_path, monkeypatch):
    arguments = "export", f"model={tiny('moses')}", f"output={tmp_path}/out"
    command(*arguments)
    before = {path.name: path.read_bytes() for path in (tmp_path / "out").iterdir()}
    (tmp_path / "in").write_text("zzz\n")
    assert "No rule matches" in command(*arguments, f"input={tmp_path}/in")[2]

    def full_disk(*_):
        raise OSError(28, "No space left on device")

    (tmp_path / "in").write_text("a\n")
    monkeypatch.setattr("hpbgpu.exchange.export_moses.write_arpa", full_disk)
    assert "Free some space" in command(*arguments, f"input={tmp_path}/in")[2]
    assert {path.name: path.read_bytes() for path in (tmp_path / "out").iterdir()} == before
