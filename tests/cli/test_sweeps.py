"""Sweeps, experiments and Hydra's flags."""

import importlib
import io
import json
import subprocess
import sys
from pathlib import Path

import pytest
import yaml

from hpbgpu.cli.compose import run_command
from hpbgpu.cli.main import COMMANDS
from hpbgpu.cli.sweeps import run_name
from hpbgpu.cli.user_configs import config_folder
from hpbgpu.core.errors import HpbgpuError
from hpbgpu.settings.commands import TrainSettings
from hpbgpu.training.plan import chosen_methods, resolve_auto


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def planned(*arguments, name="train"):
    """The settings of each run that the command would make."""
    found = []
    schema = importlib.import_module(f"hpbgpu.cli.{COMMANDS[name][0]}").SETTINGS
    run_command(name, schema, lambda settings, **_: found.append(settings), list(arguments))
    return found


def test_each_run_has_its_own_folder_and_all_have_one_cache(tmp_path):
    root = "runs/日本 語=(ü)#"
    runs = planned("-m", "seed=1,2", "reordering=none,[maxent,rule]", f"model={root}", "threads=1")
    assert {run.model: (run.reordering, run.seed) for run in runs} == {
        f"{root}/reordering=none,seed=1": ("none", 1),
        f"{root}/reordering=none,seed=2": ("none", 2),
        f"{root}/reordering=maxent+rule,seed=1": (["maxent", "rule"], 1),
        f"{root}/reordering=maxent+rule,seed=2": (["maxent", "rule"], 2),
    }
    assert {run.cache for run in runs} == {str(tmp_path / "runs" / "hpbgpu-cache")}
    assert not list(tmp_path.iterdir())


def test_a_second_sweep_overwrites_nothing_of_the_first():
    folders = [
        run.model
        for tuner in ("mira", "pro")
        for run in planned("-m", "seed=range(1,3)", f"tuner={tuner}", "model=m", "data.train=a/b")
    ]
    assert folders == [f"m/seed={n},tuner={tuner}" for tuner in ("mira", "pro") for n in (1, 2)]


def test_a_saved_aligner_is_renamed_only_where_the_sweep_writes_it():
    sweep = ["-m", "threads=1,2", "model=de-en.aligner"]
    trained = planned(*sweep, "data.train=t", name="align")
    assert [run.model for run in trained] == [f"de-en.threads={n}.aligner" for n in (1, 2)]
    assert {run.model for run in planned(*sweep, "input=t", name="align")} == {"de-en.aligner"}


def test_awkward_values_give_short_distinct_file_names():
    values = ["a/b", "a_b", "a b", "../..", "語" * 300, "語" * 301]
    names = [run_name({"data.train": value}) for value in values]
    assert len(set(names)) == len(values)
    assert all("/" not in name and len(name.encode()) < 200 for name in names)


def test_a_failed_run_does_not_stop_the_others():
    seeds = []

    def run(settings, named):
        seeds.append(settings.seed)
        if settings.seed == 1:
            raise HpbgpuError("no luck")

    with pytest.raises(HpbgpuError, match="no luck"):
        run_command("train", TrainSettings, run, ["-m", "model=m", "seed=1,2"])
    assert seeds == [1, 2]


SHIPPED = sorted(config_folder().glob("*/*.yaml"))


@pytest.mark.parametrize("path", SHIPPED, ids=lambda path: path.stem)
def test_every_shipped_config_composes(path):
    (single,) = planned(f"{path.parent.name}={path.stem}", "model=m")
    assert single.model == "m" and single != planned("model=m")[0]
    runs = planned("-m", f"{path.parent.name}={path.stem}", "model=m", "seed=4")
    assert len({run.model for run in runs}) == len(runs) > 0
    for run in [single, *runs]:
        assert all(run.system in method.systems for method in chosen_methods(resolve_auto(run)))


@pytest.mark.parametrize(
    ("experiment", "models"),
    [("xiao2011", ["none", "relfreq", "maxent"]), ("rule_lexicalized", ["none", "rule"])],
)
def test_an_experiment_is_its_papers_comparison(experiment, models):
    runs = planned("-m", f"experiment={experiment}", "model=m", "seed=4")
    assert [(run.reordering, run.seed, run.search.max_span) for run in runs] == [
        (model, 4, 10) for model in models
    ]


@pytest.mark.parametrize("flags", [["-m"], []])
def test_a_users_own_experiment_can_sweep(flags, tmp_path):
    sweep = {"mode": "MULTIRUN", "sweeper": {"params": {"reordering": "none,[maxent,rule]"}}}
    text = yaml.dump({"lm": {"order": 3}, "reordering": ["huck", "path"], "hydra": sweep})
    (tmp_path / "own" / "experiment").mkdir(parents=True)
    (tmp_path / "own" / "experiment" / "mine.yaml").write_text("# @package _global_\n" + text)
    runs = planned(*flags, "--config-dir", "own", "experiment=mine", "model=m")
    assert [(run.model, run.reordering, run.lm.order) for run in runs] == [
        ("m/experiment=mine,reordering=none", "none", 3),
        ("m/experiment=mine,reordering=maxent+rule", ["maxent", "rule"], 3),
    ]


def test_a_users_own_main_config(tmp_path):
    (tmp_path / "mine.yaml").write_text("defaults: [train, _self_]\nseed: 7\n")
    assert planned("--config-dir", ".", "--config-name", "mine")[0].seed == 7


def test_mistakes_in_a_sweep_are_explained(command):
    for arguments, message in [
        (["experiment=xiao"], "xiao2011"),
        (["-m", "seed=1,x", "model=m"], "seed=x"),
        (["-m", "seed=1,2"], "Name the model's folder"),
        (["seed=1,2", "model=m"], "--multirun"),
        (["--config-dir", "nowhere"], "nowhere"),
        (["--cfg", "nonsense"], "--help"),
    ]:
        status, _, errors = command("train", *arguments)
        assert status == 1 and message in errors, errors


@pytest.mark.parametrize("name", COMMANDS)
def test_every_command_takes_hydras_flags(name, command, tmp_path):
    status, printed, _ = command(name, "--cfg", "job", "threads=3")
    assert status == 0 and yaml.safe_load(printed)["threads"] == 3
    given = ["runs=r"] if name == "report" else ["model=m"]
    given += ["input=i"] * (name in ("decode", "explain", "reorder"))
    assert [run.threads for run in planned("-m", "threads=1,2", *given, name=name)] == [1, 2]
    assert not list(tmp_path.iterdir())


def test_a_decoding_sweep_gives_every_run_the_input_and_its_own_files(
    model, corpus, command, monkeypatch
):
    text = (corpus / "test.de").read_bytes()
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(text)))
    status, _, errors = command(
        "decode", "-m", f"model={model}", "search.pop_limit=1,50", "output=o.en"
    )
    assert status == 0, errors
    for limit in (1, 50):
        alone = command(
            "decode", f"model={model}", f"search.pop_limit={limit}", f"input={corpus}/test.de"
        )
        assert Path(f"o.search.pop_limit={limit}.en").read_text() == alone[1] != ""


@pytest.fixture
def sweep(corpus):
    data = [f"data.{name}={corpus / name}" for name in ("train", "dev", "test")]
    data += ["data.source=de", "data.target=en", f"data.alignment={corpus}/train.align"]
    return ["train", "-m", *data, "text=tokenized", "device=cpu", "threads=1", "tuning.rounds=1"]


def built(root):
    """Each stage's name, as often as a run under `root` built it."""
    manifests = (json.loads(path.read_text()) for path in root.glob("*/manifest.json"))
    return sorted(stage for manifest in manifests for stage in manifest["record"]["stages"])


def test_two_sweeps_at_once_build_each_stage_once_and_are_reported(sweep, command, tmp_path):
    start = [sys.executable, str(config_folder().parent / "train.py"), *sweep[1:], "model=runs"]
    processes = [
        subprocess.Popen([*start, f"reordering={name}", "seed=1,2"], stderr=subprocess.PIPE)
        for name in ("none", "relfreq")
    ]
    for process in processes:
        errors = process.communicate()[1]
        assert process.returncode == 0, errors
    stages = built(tmp_path / "runs")
    assert [stages.count(name) for name in ("lm", "index", "relfreq", "tuning")] == [1, 1, 1, 4]

    assert command("report", "runs=runs")[0] == 0
    (table,) = json.loads((tmp_path / "runs" / "report.json").read_text())["test_sets"]
    assert [(row["name"], len(row["runs"]), row["baseline"]) for row in table["systems"]] == [
        ("none", 2, None),
        ("relfreq", 2, "none"),
    ]


def test_the_joblib_launcher_runs_a_sweep(sweep, tmp_path):
    pytest.importorskip("hydra_plugins.hydra_joblib_launcher")
    start = [sys.executable, str(config_folder().parent / "train.py"), *sweep[1:], "model=runs"]
    launcher = ["hydra/launcher=joblib", "hydra.launcher.n_jobs=2"]
    done = subprocess.run(
        [*start, *launcher, "reordering=none", "seed=1,2"], capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    assert "[reordering=none,seed=2,tuning.rounds=1] round 0" in done.stderr
    stages = built(tmp_path / "runs")
    assert (stages.count("index"), stages.count("tuning")) == (1, 2)
