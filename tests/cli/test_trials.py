"""Sweeps by Optuna."""

import json
from pathlib import Path

import pytest
import yaml

from hpbgpu.cli.compose import run_command
from hpbgpu.settings.commands import TrainSettings
from tests.cli.test_sweeps import elsewhere, sweep  # noqa: F401

pytest.importorskip("hydra_plugins.hydra_optuna_sweeper")
OPTUNA = "hydra/sweeper=optuna", "hydra.sweeper.sampler.seed=1", "model=runs"


def test_the_search_space_is_sampled_and_the_score_maximised(capsys):
    params = {"lm.order": "interval(2,5)", "reordering": "choice(auto,[maxent,rule])"}
    Path("space.yaml").write_text(yaml.dump({"hydra": {"sweeper": {"params": params}}}))
    runs = []

    def run(settings, named):
        runs.append(settings)
        return settings.tuning.mira_c

    space = "tuning.mira_c=tag(log,interval(1e-4,1))", "seed=range(1,9)", "tuner=choice(pro,mira)"
    arguments = ["-m", "-cn", "space", *OPTUNA, *space, "hydra.sweeper.n_trials=3"]
    run_command("train", TrainSettings, run, arguments)
    assert len({run.model for run in runs}) == len({run.tuning.mira_c for run in runs}) == 3
    assert {run.preset for run in runs} == {"none"}
    assert {str(run.reordering) for run in runs} == {"auto", "['maxent', 'rule']"}
    best = max(runs, key=lambda run: run.tuning.mira_c)
    results = yaml.safe_load(Path("runs/optimization_results.yaml").read_text())
    assert results["best_value"] == best.tuning.mira_c
    assert results["best_params"]["tuner"] == best.tuner
    assert best.model in capsys.readouterr().out


def test_trials_with_the_same_values_get_their_own_folders(caplog):
    folders = []

    def run(settings, named):
        folders.append(settings.model)
        return 1.0

    same = "text=choice(chars)", "model=runs/${text}", "preset=fast", "hydra.sweeper.n_trials=2"
    run_command("train", TrainSettings, run, ["-m", "hydra/sweeper=optuna", *same])
    assert folders == [f"runs/chars/preset=fast,trial={number}" for number in (0, 1)]
    assert "Trials that differ in text can't be compared" in caplog.text


def test_the_objective_is_dev_bleu(sweep, command):  # noqa: F811
    small = "reordering=none", "grammar.max_span=2", "hydra.sweeper.n_trials=2"
    status, _, errors = command(*sweep, *OPTUNA, *small, "search.beam=interval(0.5,4)")
    assert status == 0, errors
    folders = [path.parent for path in Path("runs").glob("*/manifest.json")]
    dev = [json.loads((run / "manifest.json").read_text())["record"]["tuning"] for run in folders]
    test = [json.loads((run / "metrics.json").read_text())["bleu"] for run in folders]
    best = yaml.safe_load(Path("runs/optimization_results.yaml").read_text())["best_value"]
    assert len(dev) == 2 and best == max(run["dev_bleu"] for run in dev) and best not in test


def test_with_no_dev_bleu_there_is_no_trial(command):
    once = *OPTUNA, "hydra.sweeper.n_trials=1"
    for arguments, message in [
        (["train", *once, "tuner=none"], "tuner=none measures none"),
        (["decode", *once, "input=i", "reference=r"], "only hpbgpu train"),
        (["decode", "model=m", "input=i"], "needs hydra/sweeper=optuna"),
    ]:
        status, _, errors = command(*arguments, "-m", "search.beam=interval(1,9)")
        assert status == 1 and message in errors, errors
    with pytest.raises(Exception, match=r"was not tuned\. Give it a data\.dev"):
        run_command("train", TrainSettings, lambda *_, **__: None, ["-m", *once, "seed=1,2"])
