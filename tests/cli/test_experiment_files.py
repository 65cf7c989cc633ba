"""The chart's experiment files train, tune and translate."""

import json

import pytest

from tests.support import generated


@pytest.mark.parametrize(
    ("experiment", "features"),
    [("xiao2011", {"Unknown", "RelFreq", "MaxEnt"}), ("rule_lexicalized", {"Unknown", "Rule"})],
)
def test_a_papers_comparison_runs(command, corpus, tmp_path, experiment, features):
    data = [f"data.{name}={corpus / name}" for name in ("train", "dev", "test")]
    data += [f"data.alignment={corpus / 'train.align'}", "data.source=de", "data.target=en"]
    quick = "text=tokenized", "seed=1", "tuning.rounds=1", "maxent.epochs=1", "threads=1"
    arguments = f"experiment={experiment}", f"model={tmp_path}", "device=cpu", *data, *quick
    status, _, errors = command("train", "-m", *arguments)
    assert status == 0, errors
    runs = [path.parent for path in tmp_path.glob("*/metrics.json")]
    assert {generated.load_model(run)[0].features[-1].name for run in runs} == features
    assert all(json.loads((run / "metrics.json").read_text())["bleu"] > 60 for run in runs)
