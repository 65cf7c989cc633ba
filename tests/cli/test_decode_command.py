"""`decode` and the command line, as shells and people use them."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from hpbgpu.cli.main import COMMANDS
from hpbgpu.core.errors import HpbgpuError
from hpbgpu.search.chart.decoder import ChartDecoder

ROOT = Path(__file__).parents[2]
GERMAN, ENGLISH = "der mann sieht den hut .\n", "the man sees the hat .\n"


@pytest.fixture
def decode(command, model, tmp_path):
    def run(content, *arguments):
        (tmp_path / "in").write_bytes(content if isinstance(content, bytes) else content.encode())
        return command("decode", f"model={model}", f"input={tmp_path}/in", *arguments)

    return run


def test_one_line_out_for_each_line_in(decode):
    spaced = [GERMAN.replace(" ", space) for space in ("\r", "\u2028", "\x85", "\f", "\v", "\xa0 ")]
    assert decode("\n".join(spaced) + " \t")[:2] == (0, (ENGLISH + "\n") * 6)
    assert decode("")[:2] == (0, "")


def test_awkward_tokens_are_ordinary_words(train, command, tmp_path):
    words = ["[NOTE]", "[X]", "[X,1]", "|", "|||", "<s>", "</s>", "<unk>", "&amp;"]
    texts = {"de": words, "en": words[::-1], "align": ["0-0"] * len(words)}
    for ending, lines in texts.items():
        (tmp_path / f"c.{ending}").write_text("\n".join(lines) + "\n")
    data = {"train": tmp_path / "c", "alignment": tmp_path / "c.align"}
    usual = f"model={train(tmp_path / 'm', data, reordering='none')}", f"input={tmp_path}/c.de"
    output = command("decode", *usual, "nbest.size=2", f"nbest.output={tmp_path}/lists")[1]
    assert output.split() == words[::-1]
    assert {line.count("|||") for line in (tmp_path / "lists").read_text().splitlines()} == {3}


def test_a_bad_line_does_not_cost_the_others(decode, tmp_path):
    lines = [GERMAN.encode(), b"gr\xfcn\n", b"a " * 600_000 + b"\n", GERMAN.encode()]
    status, _, errors = decode(b"".join(lines), f"output={tmp_path}/out")
    assert status == 1 and (tmp_path / "out").read_text() == f"{ENGLISH}\n\n{ENGLISH}"
    assert "line 2: is not valid utf-8" in errors and "encoding=" in errors
    assert "line 3: is over the limit of 1,000,000 characters" in errors


def test_a_line_too_large_for_memory_does_not_cost_the_others(decode, monkeypatch):
    whole = ChartDecoder.decode

    def limited(self, sentences, size=0):
        if ["huge"] in sentences:
            raise MemoryError
        return whole(self, sentences, size)

    monkeypatch.setattr(ChartDecoder, "decode", limited)
    status, output, errors = decode(f"{GERMAN * 2}huge\n{GERMAN}")
    assert (status, output) == (1, f"{ENGLISH * 2}\n{ENGLISH}")
    assert "line 3: Out of memory" in errors


@pytest.mark.parametrize("lines", [2, 5000])
def test_input_that_is_all_bad_keeps_the_earlier_output(decode, tmp_path, lines):
    (tmp_path / "out").write_text("earlier")
    status, _, errors = decode(b"gr\xfcn\n" * lines, f"output={tmp_path}/out")
    assert status == 1 and errors.count("\n") < 60
    assert (tmp_path / "out").read_text() == "earlier"
    assert decode(b"gr\xfcn\n", "encoding=latin-1")[:2] == (0, "grün\n")


def test_references_are_scored_or_refused_before_any_work(decode, tmp_path):
    (tmp_path / "ref").write_text(ENGLISH * 2)
    assert "BLEU 100.00" in decode(GERMAN * 2, f"reference={tmp_path}/ref")[2]
    status, output, errors = decode(GERMAN * 3, f"reference={tmp_path}/ref")
    assert (status, output) == (1, "") and "has 3 lines" in errors and "ref has 2" in errors


def test_an_output_never_replaces_the_input(decode, tmp_path):
    assert "would replace input" in decode(GERMAN, f"output={tmp_path}/in")[2]
    assert (tmp_path / "in").read_text() == GERMAN


def test_unsegmented_input_gets_advice(decode):
    assert "'.[zh]'" in decode("我今天在北京大学学习。\n")[2]


@pytest.mark.parametrize("name", ["ü 日本語", "a=b (1) #2", "x,y[0]", "it's ${home}", "a\\b:c"])
def test_any_path_works_as_typed(decode, tmp_path, name):
    assert decode(GERMAN, f"output={tmp_path / name}")[0] == 0
    assert (tmp_path / name).read_text() == ENGLISH


def test_language_codes_stay_strings(command, corpus, tmp_path):
    for ending, code in (("de", "no"), ("en", "nan"), ("align", "align")):
        shutil.copy(corpus / f"dev.{ending}", tmp_path / f"c.{code}")
    status, _, errors = command(
        *("train", f"model={tmp_path}/m", f"data.train={tmp_path}/c", "text=tokenized"),
        *("data.source=no", "data.target=nan", f"data.alignment={tmp_path}/c.align"),
        *("reordering=none", "grammar.max_span=3", "tuning.rounds=1"),
    )
    assert status == 0 and "2 training pairs are held out" in errors


@pytest.mark.parametrize(
    ("arguments", "advice"),
    [
        (["decod"], "Did you mean decode?"),
        (["decode", "serch.pop_limit=5"], "Did you mean search.pop_limit?"),
        (["decode", "pop_limit=5"], "Did you mean search.pop_limit?"),
        (["decode", "--model=m"], "Write model=m."),
        (["train", "--hepl"], "Did you mean --help?"),
        (["train", "data=corpus/train"], "write data.train=corpus/train"),
    ],
)
def test_a_mistake_gets_the_nearest(command, arguments, advice):
    status, _, errors = command(*arguments)
    assert status == 1 and advice in errors


@pytest.mark.parametrize("name", ["train", "decode"])
def test_help_shows_an_example(command, name):
    assert all(known in command("--help")[1] for known in COMMANDS)
    assert f"  hpbgpu {name} " in command(name, "--help")[1]


def test_a_terminal_gets_each_answer_at_once_and_a_closed_pipe_is_quiet(model, tmp_path):
    keyboard, terminal = pytest.importorskip("pty").openpty()
    child = subprocess.Popen(
        [sys.executable, ROOT / "decode.py", f"model={model}"],
        **{"stdin": terminal, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE},
        cwd=tmp_path,
    )
    with child, open(keyboard, "wb", buffering=0) as keys:
        os.close(terminal)
        for typed, answer in (("\n", "\n"), (GERMAN, ENGLISH)):
            keys.write(typed.encode())
            assert child.stdout.readline().decode() == answer
        child.stdout.close()
        keys.write(GERMAN.encode())
        errors = child.stderr.read().decode()
    assert child.returncode == 141 and "rror" not in errors and "pipe" not in errors
    assert not list(tmp_path.iterdir())


def test_language_model_text_from_a_pipe_is_refused_not_lost(train, tmp_path):
    reading, writing = os.pipe()
    with open(reading), open(writing, "w"), pytest.raises(HpbgpuError, match="is a pipe"):
        train(tmp_path, lm={"text": f"/dev/fd/{reading}"})
