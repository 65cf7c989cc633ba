"""What a run leaves beside its model: `config.yaml`, `train.log` and curves."""

import json
import logging
import shutil

import pytest
import yaml

import hpbgpu
from hpbgpu.training import train as training
from tests.support.peer_systems import MOSES, write_system


def manifest(folder):
    return json.loads((folder / "manifest.json").read_text())


def curves(folder):
    """Each tag's (step, value) points, as TensorBoard reads them."""
    from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

    assert len(list(folder.glob("*tfevents*"))) == 1
    events = EventAccumulator(str(folder)).Reload()
    tags = events.Tags()["scalars"]
    return {tag: [(point.step, point.value) for point in events.Scalars(tag)] for tag in tags}


def test_the_config_trains_the_same_model_from_another_folder(
    corpus, command, tmp_path, monkeypatch
):
    home = tmp_path / "a=b ${seed} (u\u0308)"
    home.mkdir()
    for name in ("train", "dev", "test"):
        for old, new in (("de", "no"), ("en", "nan"), ("align", "align")):
            shutil.copy(corpus / f"{name}.{old}", home / f"{name}.{new}")
    (home / "no").touch()
    monkeypatch.chdir(home)
    data = {name: name for name in ("train", "dev", "test")} | {"alignment": "train.align"}
    small = {"grammar.max_span": 3, "tuning.rounds": 1, "extras": ("counts",), "seed": 5}
    data |= {"source": "no", "target": "nan"}
    hpbgpu.train(model="first", data=data, text="tokenized", threads=1, preset="fast", **small)
    monkeypatch.chdir(tmp_path)
    status, _, errors = command(
        "train", "--config-dir", home / "first", "--config-name", "config", "model=second"
    )
    assert status == 0 and "cached\n" not in errors, errors
    first, second = home / "first", tmp_path / "second"
    for key in ("parts", "features", "search"):
        assert manifest(first)[key] == manifest(second)[key]
    assert (first / "test.hyp").read_text() == (second / "test.hyp").read_text()


def test_the_config_holds_the_preset_that_auto_stood_for(tmp_path):
    from hpbgpu.settings.commands import TrainSettings
    from hpbgpu.training.plan import resolve_auto
    from hpbgpu.training.run_config import config_text
    from tests.cli.test_named_settings import resolved

    given = TrainSettings(model="m")
    (tmp_path / "config.yaml").write_text(config_text(given, resolve_auto(given)))
    assert resolved("-cn", tmp_path / "config") == resolved()
    assert resolved("-cn", tmp_path / "config", "preset=best") == resolved("preset=best")


def test_cached_stages_give_curves_too_and_a_new_run_replaces_them(train, model, tmp_path):
    for _ in range(2):
        folder = train(tmp_path / "m", reordering="maxent", tuner="mira", tuning={"rounds": 1})
    record, found = manifest(folder)["record"], curves(folder)
    assert not record["stages"]
    losses = [epoch["held_out"] for epoch in record["reordering"]["maxent"]["curve"]]
    assert dict(found["maxent/held_out"]) == pytest.approx(dict(enumerate(losses, 1)))
    scores = [each["bleu"] for each in record["tuning"]["rounds"]]
    assert dict(found["tuning/dev_bleu"]) == pytest.approx(dict(enumerate(scores)))
    assert (folder / "train.log").read_text().count("Saved the model") == 2


def test_a_failed_run_is_logged_and_leaves_the_earlier_ones_files(
    train, model_copy, monkeypatch, caplog
):
    def files():
        return {path: path.read_bytes() for path in model_copy.glob("[!.tp]*")}

    before, logged = files(), (model_copy / "train.log").read_text()
    monkeypatch.setattr(training, "tune_model", lambda *_: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        train(model_copy, reordering="maxent", tuner="pro")
    added = (model_copy / "train.log").read_text().removeprefix(logged)
    assert "tuner=pro" in added and "maxent: cached" in added and "ZeroDivisionError" in added
    assert files() == before and len(before) == 3
    assert not [record for record in caplog.records if record.levelno < logging.WARNING]

    first = model_copy.with_name("first")
    with pytest.raises(ZeroDivisionError):
        train(first, reordering="maxent", tuner="pro")
    assert yaml.safe_load((first / "config.yaml").read_text())["tuner"] == "pro"


def test_an_import_leaves_nothing_of_the_training_before_it(model_copy, command, tmp_path):
    assert command("import", f"ini={write_system(tmp_path, MOSES)}", f"model={model_copy}")[0] == 0
    assert {path.name for path in model_copy.glob("[!.]*")} == {"manifest.json", "parts"}
