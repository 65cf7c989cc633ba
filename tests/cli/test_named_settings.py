"""`preset=auto` follows from the settings that were named, and never from their values."""

import json
import logging
from dataclasses import asdict

import pytest

from hpbgpu.cli.compose import run_command
from hpbgpu.settings.commands import TrainSettings
from hpbgpu.training.plan import resolve_auto


def resolved(*arguments):
    """The settings that each run of the command would train with."""
    runs = []

    def run(settings, named):
        runs.append(resolve_auto(settings, named))

    run_command("train", TrainSettings, run, ["model=m", *map(str, arguments)])
    return runs


def presets(*arguments):
    return [run.preset for run in resolved(*arguments)]


def experiment(folder, name, text):
    (folder / "experiment").mkdir(exist_ok=True)
    (folder / "experiment" / f"{name}.yaml").write_text(f"# @package _global_\n{text}\n")


@pytest.mark.parametrize(
    ("sweep", "differing"),
    [
        ("orientation.edges=literal,corners", {"orientation"}),
        ("maxent.epochs=4,2", {"maxent"}),
        ("orientation.glue=false,true", {"orientation"}),
        # `auto` is each system's usual model, and a table for the methods that need one.
        ("system=hiero,phrase", {"system", "reordering", "grammar"}),
        ("reordering=auto,rule", {"reordering", "grammar"}),
        ("preorder=none,tree", {"preorder"}),
    ],
)
def test_a_sweep_that_holds_a_default_value_has_one_preset(sweep, differing, caplog):
    with caplog.at_level(logging.INFO, "hpbgpu"):
        first, second = map(asdict, resolved("-m", sweep))
    assert first["preset"] == "none"
    assert {key for key in first if first[key] != second[key]} == {"model", *differing}
    assert f"This sweep gets preset=none, as it names {sweep.partition('=')[0]}" in caplog.text


@pytest.mark.parametrize(
    ("arguments", "expected"),
    [
        ("", ["default"]),
        ("system=hiero", ["default"]),
        ("reordering=auto", ["default"]),
        ("maxent.epochs=4", ["none"]),
        ("orientation.glue=true", ["none"]),
        ("system=phrase", ["none"]),
        ("experiment=xiao2011", ["none"]),
        ("-m lm.order=3,4", ["default", "default"]),
        ("-m system=hiero,phrase preset=fast", ["fast", "fast"]),
        ("-m preset=auto,fast maxent.epochs=4", ["none", "fast"]),
    ],
)
def test_the_preset_of_a_command_line(arguments, expected):
    assert presets(*arguments.split()) == expected


def test_a_file_names_settings_too(tmp_path):
    experiment(tmp_path, "usual", "maxent: {epochs: 4}")
    experiment(tmp_path, "other", "lm: {order: 3}")
    experiment(tmp_path, "sweep", "hydra: {sweeper: {params: {system: 'hiero,phrase'}}}")
    folder = "--config-dir", tmp_path
    assert presets(*folder, "experiment=usual") == ["none"]
    assert presets(*folder, "experiment=other") == ["default"]
    assert presets(*folder, "-m", "experiment=other,usual") == ["none", "none"]
    assert presets(*folder, "-m", "experiment=sweep") == ["none", "none"]


def test_python_names_settings_too(train, tmp_path):
    folder = train(tmp_path / "m", maxent={"epochs": TrainSettings().maxent.epochs})
    settings = json.loads((folder / "manifest.json").read_text())["record"]["settings"]
    assert (settings["preset"], settings["extras"]) == ("none", [])


def test_the_report_lists_what_else_differs_from_the_baseline(train, corpus, tmp_path, command):
    for name, more in {"none": {}, "rule": {"lm": {"order": 3}}}.items():
        train(tmp_path / name, {"test": corpus / "test"}, reordering=name, **more)
    status, printed, _ = command("report", f"runs={tmp_path}", "ter=false", "resamples=100")
    [test_set] = json.loads((tmp_path / "report.json").read_text())["test_sets"]
    plain, other = (system["differences"] for system in test_set["systems"])
    assert status == 0 and plain == {}
    assert {key: (each["value"], each["baseline"]) for key, each in other.items()} == {
        "reordering": ("rule", "none"),
        "lm.order": ("3", "4"),
        "grammar.storage": ("table", "index"),
        "search.pop_limit": ("900", "600"),
    }
    assert (
        "search.pop_limit" in printed
        and "search.pop_limit" in (tmp_path / "report.html").read_text()
    )
