"""Runs the code and the commands of docs/own-model.md."""

import json
import re
import shlex
import shutil
import sys
from pathlib import Path

import pytest

import hpbgpu

PAGE = (Path(__file__).parents[2] / "docs" / "own-model.md").read_text("utf-8")


def block(language):
    return re.search(rf"```{language}\n(.*?)```", PAGE, re.DOTALL)[1]


@pytest.fixture
def project(tmp_path, corpus, monkeypatch):
    (tmp_path / "my_model.py").write_text(block("python"))
    (tmp_path / "configs" / "experiment").mkdir(parents=True)
    (tmp_path / "configs" / "experiment" / "gated.yaml").write_text(block("yaml"))
    shutil.copytree(corpus, tmp_path / "corpus")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", sys.path.copy())
    yield tmp_path
    sys.modules.pop("my_model", None)


def test_the_page_trains_and_decodes_with_a_class_of_under_60_lines(project, command):
    assert len(block("python").splitlines()) < 60
    training, decoding = (shlex.split(line)[1:] for line in block("sh").splitlines())
    quick = ["data.alignment=corpus/train.align", "text=tokenized", "tuning.rounds=1"]
    status, _, errors = command(*training, *quick)
    assert status == 0, errors
    record = json.loads((project / "runs/gated/manifest.json").read_text())["record"]
    assert record["reordering"]["custom"]["held_out"]["loss"] < 0.5  # uniform would be 1.1

    status, output, errors = command(*decoding)
    assert status == 0, errors
    assert len(output.splitlines()) == 20

    lines = (project / "corpus/test.de").read_text("utf-8").splitlines()[:5]
    found = [
        hpbgpu.Translator.load("runs/gated", backend=name, plugins=["my_model.Gated"]).nbest(
            lines, 1
        )
        for name in ("compiled", "torch")
    ]
    for (mixed,), (tensors,) in zip(*found, strict=True):
        assert sum(mixed.features["Custom"]) < 0
        assert mixed.total == pytest.approx(tensors.total, abs=1e-3)

    del sys.modules["my_model"]
    status, _, errors = command("decode", "model=runs/gated", "input=corpus/test.de")
    assert status == 1
    assert "plugins=my_model.Gated" in errors
    assert "my_model" not in sys.modules


@pytest.mark.parametrize(
    ("network", "message"),
    [
        ({}, "needs your class"),
        ({"_target_": "my_model.Missing"}, "can't be imported"),
        ({"_target_": "my_model.nn"}, "must be a subclass"),
        ({"_target_": "my_model.Gated", "width": 3}, "does not take the settings"),
    ],
)
def test_a_wrong_class_is_refused_before_any_work(project, train, network, message):
    with pytest.raises(hpbgpu.HpbgpuError, match=message):
        train("model", reordering="custom", custom={"network": network}, cache=project / "cache")
    assert not (project / "cache").exists()
