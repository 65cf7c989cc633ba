"""Each paper's experiment file plans its comparison, and trains, tunes and translates."""

import json

import pytest

from tests.cli.test_sweeps import planned
from tests.support import generated, treebanks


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


def test_one_of_germanns_systems_can_be_chosen():
    (paper,) = planned("experiment=germann2012", "model=m")
    assert (paper.system, paper.fluency.normalise, paper.order.smoothing) == ("syntax", "all", 0)
    (baseline,) = planned("experiment=germann2012", "germann2012=baseline", "model=m")
    assert (baseline.system, baseline.fluency.normalise) == ("phrase", "none")


@pytest.mark.parametrize(
    ("experiment", "fewer", "systems"),
    [("germann2012", [], 2), ("dungarwal2014", ["reordering=msd", "preorder=chunk"], 1)],
)
def test_a_comparison_with_a_parser_runs(command, corpus, tmp_path, experiment, fewer, systems):
    lines = (corpus / "train.de").read_text("utf-8").splitlines()
    treebank = treebanks.write_treebank(tmp_path / "de.conllu", lines)
    data = [f"data.{name}={corpus / name}" for name in ("train", "test")]
    data += [f"data.treebank={treebank}", f"data.target_treebank={treebank}"]
    data += [f"data.alignment={corpus / 'train.align'}", "data.source=de", "data.target=en"]
    quick = ["text=tokenized", "seed=1", "align.method=fast_align", "threads=1", "device=cpu"]
    quick += ["tuning.rounds=1"]
    quick += [f"parser.{key}={value}" for key, value in treebanks.TINY.items()]
    arguments = f"experiment={experiment}", f"model={tmp_path / 'runs'}", *data, *quick, *fewer
    status, _, errors = command("train", "-m", *arguments)
    assert status == 0, errors
    scores = [json.loads(path.read_text())["bleu"] for path in tmp_path.glob("runs/*/metrics.json")]
    assert len(scores) == systems and min(scores) > 30
